"""Having the trustee open the sum, so that a kill at any step loses nothing.

A trustee opens a site's numbers in one sum only. If its opening is lost on the way, only the very
same request gets it again. So a request is saved before it is sent, and kept until a sum opens.
Beside it lies a record of its sites, and of the trustee's reason if that refused it.
"""

import hashlib
import json
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bfi_flower.coordinator.absence import by_reason
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.coordinator.payload_files import save_opening
from bfi_flower.errors import BFIError, TooFewSitesError
from bfi_flower.files import explained, read_bytes, write_atomic
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.payload.reasons import SHUT, Answer
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.text import counted, listing

_UNANSWERED, _REFUSED, _RECORD = ".request", ".refused", ".json"


def set_aside(path: Path, request: bytes) -> Path | None:
    """Copy an earlier request that this one would overwrite, and say where to."""
    if not path.is_file() or (earlier := read_bytes(path, MAX_PAYLOAD_BYTES)) == request:
        return None
    kept = path.with_stem(f"{path.stem}-{_mark(earlier)}")
    write_atomic(kept, earlier)
    return kept


def left_out_notice(inbox: Inbox) -> str | None:
    """What it costs to open the sum now, if that leaves sites out."""
    if not (missing := inbox.missing):
        return None
    lines = [f"An opening now leaves out {counted(len(missing), 'site')}:"]
    lines += [f"  {listing(sites)}: {why}" for why, sites in by_reason(missing).items()]
    fate = "so it would shut them out of this study for good"
    if len(missing) >= MIN_MASKED_SITES:
        fate = "so they could join only together"
    return "\n".join([*lines, f"A later opening takes {MIN_MASKED_SITES} late sites, {fate}."])


def _mark(request: bytes) -> str:
    return hashlib.sha256(request).hexdigest()[:12]


class _Silence(Exception):
    """The trustee gave neither an opening nor a reason."""


@dataclass
class Unlocking:
    """`ask` carries a request to the trustee, and yields what comes back in the trustee's name.

    `agrees` gets the `left_out_notice` of a new request, and says whether to send it.
    Whatever stays shut, `inbox.conclude` says why. A study without a trustee has no request.
    """

    inbox: Inbox
    folder: Path | None
    ask: Callable[[bytes], Generator[Answer, None, None]]
    warn: Callable[[str], None]
    agrees: Callable[[str], bool] = lambda notice: True

    def run(self) -> None:
        with suppress(TooFewSitesError):
            if self.inbox.request() is None:
                return
        self._withdraw_outgrown()
        with suppress(_Silence):
            refusals = {request: self._send(request) for request in self._saved(_UNANSWERED)}
            code = self._send_newest(refusals)
            # A refusal is not signed, so the trustee may have opened a request all the same.
            if code == "replay" and any(self._send(old) is None for old in self._saved(_REFUSED)):
                code = self._send_newest({})
            if code:
                self.inbox.refuse_opening(code)

    def _withdraw_outgrown(self) -> None:
        """An unanswered request must not shut out the one or two sites that have answered since.

        It is filed as refused, so it goes out again only if the trustee has opened it after all.
        """
        groups = self._unopened()
        for request in self._saved(_UNANSWERED):
            sites = set(self._record(request).get("sites", ()))
            if any(each & sites and 0 < len(each - sites) < MIN_MASKED_SITES for each in groups):
                self._settle(self._path(request), opened=False)

    def _send_newest(self, refusals: dict[bytes, str | None]) -> str | None:
        try:
            request = self.inbox.request()
        except TooFewSitesError:
            return None
        if request is None:
            return None
        if code := refusals.get(request) or self._held_back(request):
            return code
        if (notice := left_out_notice(self.inbox)) and not self.agrees(notice):
            if self.inbox.opened:
                return None
            raise TooFewSitesError(
                "The trustee was not asked, and the payloads are kept. Run again when the missing "
                "sites are ready, or pass --yes to open the sum without them."
            )
        self._note(request, sites=sorted(site for group in self._unopened() for site in group))
        return self._send(request)

    def _unopened(self) -> list[set[str]]:
        """By group, the sites that a request now holds."""
        opened = self.inbox.opened
        groups = (set(filter(self.inbox.has, group)) - opened for group in self.inbox.roster.groups)
        return [group for group in groups if len(group) >= MIN_MASKED_SITES]

    def _held_back(self, request: bytes) -> str | None:
        """The code of an earlier refusal by the rules, if this request adds too few sites to it.

        The trustee saw that sum. It will not unmask another so near that the difference of the two
        would show it one or two sites.
        """
        groups = self._unopened()
        for earlier in self._saved(_REFUSED):
            record = self._record(earlier)
            sites, code = set(record.get("sites", ())), record.get("code")
            if earlier == request or code not in SHUT or not all(each & sites for each in groups):
                continue
            if (added := max(len(each - sites) for each in groups)) < MIN_MASKED_SITES:
                awaited = listing(list(self.inbox.missing)) or "none"
                self.warn(
                    f"The trustee was not asked. Its rules refused the sum of {len(sites)} sites, "
                    f"and it looks at a larger one only with {MIN_MASKED_SITES} more. Waiting for "
                    f"{counted(MIN_MASKED_SITES - added, 'further site')}; yet to answer: "
                    f"{awaited}. If too few can, enrol more, or change the study as it advises."
                )
                return str(code)
        return None

    def _record(self, request: bytes) -> dict[str, Any]:
        """Empty if it cannot be read. The request is then sent, and the trustee decides."""
        with suppress(BFIError, ValueError, TypeError):
            if path := self._path(request):
                return dict(json.loads(read_bytes(path.with_suffix(_RECORD))))
        return {}

    def _note(self, request: bytes, **facts: Any) -> None:
        if path := self._path(request):
            write_atomic(path.with_suffix(_RECORD), json.dumps(self._record(request) | facts))

    def _send(self, request: bytes) -> str | None:
        """None if a sum was opened, and else the trustee's reason code."""
        path = self._path(request)
        if path:
            write_atomic(path, request)
        code = None
        with closing(self.ask(request)) as answers:
            for answer in answers:
                if isinstance(answer, str):
                    code = answer or "internal"
                elif self._take(answer):
                    self._settle(path, opened=True)
                    return None
        if code is None:
            by_file = f" It can also answer {path} by file." if path else ""
            self.warn(f"The trustee did not answer.{by_file}")
            raise _Silence
        self._note(request, code=code)
        self._settle(path, opened=False)
        return code

    def _take(self, opening: bytes) -> bool:
        try:
            self.inbox.receiver.check_opening(opening)
        except BFIError as error:
            self.warn(f"Turned away an opening: {error}.")
            return False
        if self.folder:
            save_opening(self.folder, opening)
        self.inbox.add(opening)
        return True

    def _path(self, request: bytes) -> Path | None:
        name = f"{self.inbox.study.digest[:16]}-{_mark(request)}"
        return self.folder / f"{name}{_UNANSWERED}" if self.folder else None

    def _saved(self, suffix: str) -> list[bytes]:
        pattern = f"{self.inbox.study.digest[:16]}-*{suffix}"
        paths = sorted(self.folder.glob(pattern)) if self.folder else []
        return [read_bytes(path, MAX_PAYLOAD_BYTES) for path in paths]

    @staticmethod
    def _settle(path: Path | None, *, opened: bool) -> None:
        if path is None:
            return
        with explained("write", path):
            if opened:
                path.with_suffix(_REFUSED).unlink(missing_ok=True)
                path.unlink(missing_ok=True)
                path.with_suffix(_RECORD).unlink(missing_ok=True)
            else:
                path.replace(path.with_suffix(_REFUSED))

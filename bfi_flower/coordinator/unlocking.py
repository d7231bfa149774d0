"""Having the trustee open the sum, so that a kill at any step loses nothing.

A trustee opens a site's numbers in one sum only. If its opening is lost on the way, only the very
same request gets it again. So a request is saved before it is sent, and kept until a sum opens.
"""

import hashlib
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.coordinator.payload_files import Answer, save_opening
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.errors import BFIError, TooFewSitesError
from bfi_flower.files import explained, read_bytes, write_atomic
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.payload.messages import Opening

_UNANSWERED, _REFUSED = ".request", ".refused"


def set_aside(path: Path, request: bytes) -> Path | None:
    """Copy an earlier request that this one would overwrite, and say where to."""
    if not path.is_file() or (earlier := read_bytes(path, MAX_PAYLOAD_BYTES)) == request:
        return None
    kept = path.with_stem(f"{path.stem}-{_mark(earlier)}")
    write_atomic(kept, earlier)
    return kept


def _mark(request: bytes) -> str:
    return hashlib.sha256(request).hexdigest()[:12]


class _Silence(Exception):
    """The trustee gave neither an opening nor a reason."""


@dataclass
class Unlocking:
    """`ask` carries a request to the trustee, and yields what comes back in the trustee's name.

    Whatever stays shut, `inbox.conclude` says why.
    """

    inbox: Inbox
    key: CoordinatorKey
    folder: Path | None
    ask: Callable[[bytes], Generator[Answer, None, None]]
    warn: Callable[[str], None]

    def run(self) -> None:
        with suppress(TooFewSitesError):
            if self.inbox.request() is None:
                return
        with suppress(_Silence):
            refusals = {request: self._send(request) for request in self._saved(_UNANSWERED)}
            code = self._send_newest(refusals)
            # A refusal is not signed, so the trustee may have opened a request all the same.
            if code == "replay" and any(self._send(old) is None for old in self._saved(_REFUSED)):
                code = self._send_newest({})
            if code:
                self.inbox.refuse_opening(code)

    def _send_newest(self, refusals: dict[bytes, str | None]) -> str | None:
        try:
            request = self.inbox.request()
        except TooFewSitesError:
            return None
        return (refusals.get(request) or self._send(request)) if request else None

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
        self._settle(path, opened=False)
        return code

    def _take(self, opening: bytes) -> bool:
        try:
            Opening.opened(opening, self.inbox.roster, self.key)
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
            else:
                path.replace(path.with_suffix(_REFUSED))

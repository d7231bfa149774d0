"""The coordinator's first step: decrypt, verify and validate all payloads before any arithmetic."""

import hashlib
from collections.abc import Callable

from bfi_flower.channels.channel import Channel, Receiver
from bfi_flower.channels.pairwise import PairwiseChannel, PairwiseReceiver
from bfi_flower.channels.sealed import SealedChannel, SealedReceiver
from bfi_flower.channels.trustee.send import TrusteeChannel
from bfi_flower.coordinator.combine import Attendance
from bfi_flower.coordinator.plan import conclude_sums
from bfi_flower.crypto.envelope import MAGIC, OPENING, Header, read_header, unseal
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import REASONS, BFIError, PrivacyError
from bfi_flower.formats.either_protocol import EitherProtocol
from bfi_flower.payload.blocks import Sum
from bfi_flower.payload.fields import NOISE_SHARE
from bfi_flower.recipe import channel_for
from bfi_flower.result import Result
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.study import Study

NO_ANSWER = "no answer"
# The receivers stand here and not in recipe.py, so that a site loads no part of a fit.
_RECEIVERS: dict[type[Channel], type[Receiver]] = {
    SealedChannel: SealedReceiver,
    PairwiseChannel: PairwiseReceiver,
    TrusteeChannel: EitherProtocol,
}


class Inbox:
    """Collects what sites send. A bad payload is left out and named, and the others are kept."""

    def __init__(self, study: Study, key: CoordinatorKey) -> None:
        self.study, self.roster, self._key = study, Roster(study), key
        self.roster.check_coordinator(key)
        channel = channel_for(self.roster)
        _ = channel.body_length  # refuses a study whose payloads would be too large
        self.receiver = _RECEIVERS[type(channel)](self.roster, channel.manifest, key)
        self._seen: dict[str, set[bytes]] = {site: set() for site in self.roster.sites}
        self._reasons: dict[str, str] = {}
        self._rejections: list[str] = []
        # What came for another digest, and may be of a later round: payload, source and sender.
        self._others: list[tuple[bytes, str, str | None]] = []
        self._keeps_others = bool(study.follow_ups) or isinstance(study, RoundStudy)

    def next(self, study: RoundStudy) -> "Inbox":
        """The inbox of a follow-up, with what this one was given of it and of later ones."""
        inbox = Inbox(study, self._key)
        for each in self._others:
            inbox.add(*each)
        return inbox

    def reject_others(self) -> list[str]:
        """Turn away what has waited for a later round, and say so."""
        others, self._others, self._keeps_others = self._others, [], False
        known = len(self._rejections)
        for each in others:
            self.add(*each)
        return self._rejections[known:]

    def has(self, site: str) -> bool:
        return len(self._seen.get(site, ())) == 1

    @property
    def missing(self) -> dict[str, str]:
        """The sites of which no usable payload is here, each with the reason."""
        return {s: self._reasons.get(s, NO_ANSWER) for s in self.roster.sites if not self.has(s)}

    @property
    def opened(self) -> set[str]:
        """The sites that stand in a trustee's opening."""
        return self.receiver.opened

    def add(self, payload: bytes, source: str = "", sender: str | None = None) -> None:
        """A payload, or a trustee's opening.

        `source` says where it came from, and `sender` whom it is said to be from.
        """
        if (
            self._keeps_others
            and (clear := header_in(payload))
            and clear.digest != self.study.digest
        ):
            self._others.append((payload, source, sender))
            return
        if payload.startswith(OPENING):
            try:
                self.receiver.add_opening(payload)
            except BFIError as error:
                self._rejections.append(f"Turned away the opening {source}".strip() + f": {error}.")
            return
        site = sender
        try:
            header = read_header(payload)
            site = header.site if header.site in self._seen or sender is None else sender
            if header.digest != self.study.digest:
                raise PrivacyError("it belongs to another study, or to another version of this one")
            if header.site not in self._seen:
                raise PrivacyError("its signer is not in the study's roster")
            self._accept(header, unseal(payload, self._key, self.roster.sites[header.site]))
        except BFIError as error:
            self.reject(str(error), source, site)

    def reject(self, why: str, source: str, site: str | None = None) -> None:
        if site is not None:
            self._reasons[site] = f"its payload was turned away: {why}"
        origin = " ".join(filter(None, [site and f"of site {site!r}", source]))
        self._rejections.append(f"Turned away the payload {origin}: {why}.")

    def refuse(self, site: str, code: str) -> None:
        """Note a site's reason code. It is not signed, so it never outweighs a payload."""
        earlier = self._reasons.get(site)
        if site in self._seen and (earlier is None or earlier in REASONS.values()):
            self._reasons[site] = REASONS.get(code, REASONS["internal"])

    def refuse_opening(self, code: str) -> None:
        """Note the reason code that the trustee gave in the place of an opening."""
        self.receiver.refusal = code

    def _accept(self, header: Header, body: bytes) -> None:
        self.receiver.add_share(header, body)
        seen, content = self._seen[header.site], hashlib.sha256(body).digest()
        repeated = content in seen
        seen.add(content)
        if len(seen) > 1:
            raise PrivacyError("it is a duplicate with other numbers, so neither counts; keep one")
        if repeated:
            raise PrivacyError("it is a duplicate, and the site counts once")

    @property
    def _answered(self) -> list[str]:
        return [site for site in self.roster.sites if self.has(site)]

    def _attendance(self, included: list[str]) -> Attendance:
        left_out, present = {}, set(included)
        for site in self.roster.sites | self._reasons:
            if site not in present:
                unopened = self.has(site) and self.receiver.why_not_opened(site)
                left_out[site] = unopened or self._reasons.get(site, NO_ANSWER)
        return Attendance(
            left_out, sorted(self._rejections), "encrypted", self.receiver.fewest_sites
        )

    def request(self) -> bytes | None:
        """For the trustee, on the sites that have answered and are in no opening yet.

        It is None if there is nothing to ask. The same payloads always give the same bytes.
        """
        return self.receiver.request(self._answered, self._explain)

    def sums(self) -> list[Sum]:
        """All that is open. Raises a BFIError, which says who is absent, if that is nothing."""
        return self.receiver.sums(self._answered, self._explain)

    def _explain(self, headline: str) -> str:
        return self._attendance(self._answered).explain(headline)

    def noise_shares(self) -> dict[str, float]:
        """By model, the largest share that the trustee's noise adds to a variance."""
        shares: dict[str, float] = {}
        for each in self.sums() if self.opened else ():
            for (part, _), numbers in each.share.items():
                if NOISE_SHARE in numbers:
                    shares[part] = max(shares.get(part, 0.0), float(abs(numbers[NOISE_SHARE][0])))
        return shares

    def conclude(self, method: str | None = None) -> Result:
        sums = self.sums()
        attendance = self._attendance([site for each in sums for site in each.sites])
        return conclude_sums(self.receiver.manifest, sums, attendance, method)


def header_in(content: bytes) -> Header | None:
    """The clear header of a payload or an opening, or None if it is neither."""
    try:
        return read_header(content, OPENING if content.startswith(OPENING) else MAGIC)
    except BFIError:
        return None


Fill = Callable[[Inbox], None]  # puts the payloads and openings at hand into an inbox

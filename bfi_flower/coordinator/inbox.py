"""The coordinator's first step: decrypt, verify and validate all payloads before any arithmetic."""

import hashlib
from functools import cache, partial

from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.pairwise import add_shares, masked_length
from bfi_flower.channels.sealed import decode_share
from bfi_flower.channels.trustee.receive import MaskedShares
from bfi_flower.coordinator.combine import Attendance
from bfi_flower.coordinator.plan import conclude_sums
from bfi_flower.crypto.envelope import FORMAT, MAGIC, OPENING, Header, read_header, unseal
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.openings import first_opening_needs
from bfi_flower.errors import REASONS, BFIError, DataError, PrivacyError, TooFewSitesError
from bfi_flower.methods.closed_form.received import check_numbers
from bfi_flower.payload.blocks import Share, Sum
from bfi_flower.payload.fields import NOISE_SHARE
from bfi_flower.payload.reasons import why_refused
from bfi_flower.recipe import manifest_for
from bfi_flower.result import Result
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.study import Study
from bfi_flower.text import counted

NO_ANSWER = "no answer"


class Inbox:
    """Collects what sites send. A bad payload is left out and named, and the others are kept."""

    def __init__(self, study: Study, key: CoordinatorKey) -> None:
        self.study, self.roster, self._key = study, Roster(study), key
        self.roster.check_coordinator(key)
        self._manifest_of = cache(partial(manifest_for, study))  # by the format of a payload
        self._formats: dict[str, int] = {}
        manifest = self._manifest_of(FORMAT)
        self._sealed: dict[str, Share] = {}
        if study.pairwise:
            masked_length(self.roster, manifest)  # refuses a study whose payloads are too large
        self._pairwise: dict[str, bytes] = {}
        self._masked = MaskedShares(self.roster, manifest, key) if study.has_trustee else None
        self._seen: dict[str, set[bytes]] = {site: set() for site in self.roster.sites}
        self._reasons: dict[str, str] = {}
        self._rejections: list[str] = []
        # What came for another digest, and may be of a later round: payload, source and sender.
        self._others: list[tuple[bytes, str, str | None]] = []
        self._keeps_others = bool(study.confirm) or isinstance(study, RoundStudy)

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
        return self._masked.opened if self._masked else set()

    def add(self, payload: bytes, source: str = "", sender: str | None = None) -> None:
        """A payload, or a trustee's opening.

        `source` says where it came from, and `sender` whom it is said to be from.
        """
        if self._keeps_others and _digest_of(payload) not in (None, self.study.digest):
            self._others.append((payload, source, sender))
            return
        if self._masked and payload.startswith(OPENING):
            try:
                self._masked.add_opening(payload)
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
        if self._masked:
            self._masked.refusal = code

    def _accept(self, header: Header, body: bytes) -> None:
        site, manifest = header.site, self._manifest_of(header.format)
        if self._masked:
            self._masked.add_share(header, body)
        elif not self.study.pairwise:
            self._sealed[site] = _checked(manifest, site, decode_share(manifest, body))
        elif len(body) == masked_length(self.roster, manifest):
            self._pairwise[site] = body
        else:
            raise DataError("it has the wrong length for this study")
        self._formats[site] = header.format
        seen, content = self._seen[site], hashlib.sha256(body).digest()
        repeated = content in seen
        seen.add(content)
        if len(seen) > 1:
            raise PrivacyError("it is a duplicate with other numbers, so neither counts; keep one")
        if repeated:
            raise PrivacyError("it is a duplicate, and the site counts once")

    @property
    def _manifest(self) -> Manifest:
        """In the format of the trustee's sums, or else the newest that a site has answered in."""
        if self._masked:
            return self._masked.manifest
        return self._manifest_of(max(self._formats.values(), default=FORMAT))

    @property
    def _answered(self) -> list[str]:
        return [site for site in self.roster.sites if self.has(site)]

    def _attendance(self, included: list[str]) -> Attendance:
        left_out, present = {}, set(included)
        for site in self.roster.sites | self._reasons:
            if site not in present:
                unopened = self._masked and self.has(site) and self._masked.why_not_opened(site)
                left_out[site] = unopened or self._reasons.get(site, NO_ANSWER)
        return Attendance(left_out, sorted(self._rejections), route="encrypted")

    def request(self) -> bytes | None:
        """For the trustee, on the sites that have answered and are in no opening yet.

        It is None if there is nothing to ask. The same payloads always give the same bytes.
        """
        if not self._masked:
            return None
        groups = self._masked.waiting(self._answered)
        count, needed = sum(map(len, groups)), first_opening_needs(self.roster)
        if not self._masked.opened and count < needed:
            raise TooFewSitesError(
                self._attendance(self._answered).explain(
                    f"There is no result yet: {counted(len(self._answered), 'site')} gave a usable "
                    f"answer, and the trustee opens a sum of {needed} or more (min_sites), with 3 "
                    "in each group. Keep these payloads, and combine them with those that come."
                )
            )
        return self._masked.request(groups) if groups else None

    def noise_shares(self) -> dict[str, float]:
        """By model, the largest share that the trustee's noise adds to a variance."""
        shares: dict[str, float] = {}
        for each in self._masked.sums() if self._masked else ():
            for (part, _), numbers in each.share.items():
                if NOISE_SHARE in numbers:
                    shares[part] = max(shares.get(part, 0.0), float(abs(numbers[NOISE_SHARE][0])))
        return shares

    def conclude(self, method: str | None = None) -> Result:
        if self._masked:
            sums = self._opened(self._masked)
        elif self.study.pairwise:
            sums = self._added_up()
        else:
            sums = [Sum([site], self._sealed[site]) for site in self._answered]
        attendance = self._attendance([site for each in sums for site in each.sites])
        return conclude_sums(self._manifest, sums, attendance, method)

    def _added_up(self) -> list[Sum]:
        if len(self._answered) < len(self.roster.sites):
            raise TooFewSitesError(
                self._attendance(self._answered).explain(
                    "In masked mode nothing opens until every site has answered. Keep these "
                    "payloads, and combine them with the missing ones when those come. With "
                    'mode = "trustee" a sum opens without the absent sites.'
                )
            )
        if (
            len({masked_length(self.roster, self._manifest_of(k)) for k in self._formats.values()})
            > 1
        ):
            raise PrivacyError(
                "The sites answered with releases of bfi-flower that send different numbers for "
                "this study, so their masks do not cancel. Have all of them upgrade, and run the "
                "study again under a new name."
            )
        shares = add_shares(self.roster, self._manifest, self._pairwise.values())
        return [Sum(*each) for each in zip(self.roster.cells, shares, strict=True)]

    def _opened(self, masked: MaskedShares) -> list[Sum]:
        if masked.opened:
            return masked.sums()
        self.request()  # says so, if the sites are too few
        attendance = self._attendance(self._answered)
        if masked.refusal:
            headline = f"The trustee opened nothing: {why_refused(masked.refusal)}."
            raise PrivacyError(attendance.explain(headline), code=masked.refusal)
        raise TooFewSitesError(
            attendance.explain(
                "There is no result until the trustee opens the sum. Send it the request that "
                "`combine --request FILE` writes, and combine again with its opening among the "
                "files; or run again when its node is up."
            )
        )


def _digest_of(content: bytes) -> str | None:
    try:
        return read_header(content, OPENING if content.startswith(OPENING) else MAGIC).digest
    except BFIError:
        return None


def _checked(manifest: Manifest, site: str, share: Share) -> Share:
    for name, model in manifest.models.items():
        if numbers := manifest.numbers_in(share, name):
            check_numbers(model, site, numbers)
    return share

"""The coordinator's first step: decrypt, verify and validate all payloads before any arithmetic."""

import hashlib

from bfi_flower.coordinator.combine import Attendance, conclude
from bfi_flower.coordinator.evidence import masked_evidence, sealed_evidence
from bfi_flower.crypto.envelope import read_header, unseal
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import REASONS, BFIError, DataError, PrivacyError, TooFewSitesError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.payload.masked import add_shares, masked_length
from bfi_flower.payload.sealed import decode_fit
from bfi_flower.result import Result
from bfi_flower.study.study import Study

NO_ANSWER = "no answer"


class Inbox:
    """Collects what sites send. A bad payload is left out and named, and the others are kept."""

    def __init__(self, study: Study, key: CoordinatorKey) -> None:
        self.study, self.roster, self._key = study, Roster(study), key
        self.roster.check_coordinator(key)
        self._length = masked_length(self.roster) if study.masked else 0
        self._shares: dict[str, bytes] = {}
        self._fits: dict[str, SiteFit] = {}
        self._seen: dict[str, set[bytes]] = {site: set() for site in self.roster.sites}
        self._reasons: dict[str, str] = {}
        self._rejections: list[str] = []

    def has(self, site: str) -> bool:
        return len(self._seen.get(site, ())) == 1

    def add(self, payload: bytes, source: str = "", sender: str | None = None) -> None:
        """`source` says where the payload came from, and `sender` whom it is said to be from."""
        site = sender
        try:
            header = read_header(payload)
            site = header.site if header.site in self._seen or sender is None else sender
            if header.digest != self.study.digest:
                raise PrivacyError("it belongs to another study, or to another version of this one")
            if header.site not in self._seen:
                raise PrivacyError("its signer is not in the study's roster")
            self._accept(header.site, unseal(payload, self._key, self.roster.sites[header.site]))
        except BFIError as error:
            self.reject(str(error), source, site)

    def reject(self, why: str, source: str, site: str | None = None) -> None:
        if site is not None:
            self._reasons[site] = f"its payload was turned away: {why}"
        origin = " ".join(filter(None, [site and f"of site {site!r}", source]))
        self._rejections.append(f"Turned away the payload {origin}: {why}.")

    def refuse(self, site: str, code: str) -> None:
        """Note a site's reason code. It is not signed, so it never outweighs a payload."""
        if site in self._seen:
            self._reasons.setdefault(site, REASONS.get(code, REASONS["internal"]))

    def _accept(self, site: str, body: bytes) -> None:
        if not self.study.masked:
            self._fits[site] = decode_fit(self.study, site, body)
        elif len(body) == self._length:
            self._shares[site] = body
        else:
            raise DataError("it has the wrong length for this study")
        seen, content = self._seen[site], hashlib.sha256(body).digest()
        repeated = content in seen
        seen.add(content)
        if len(seen) > 1:
            raise PrivacyError("it is a duplicate with other numbers, so neither counts; keep one")
        if repeated:
            raise PrivacyError("it is a duplicate, and the site counts once")

    def conclude(self, method: str | None = None) -> Result:
        included = [site for site in self.roster.sites if self.has(site)]
        absent = (site for site in self.roster.sites | self._reasons if not self.has(site))
        left_out = {site: self._reasons.get(site, NO_ANSWER) for site in absent}
        attendance = Attendance(left_out, sorted(self._rejections), route="encrypted")
        if not self.study.masked:
            attendance.require(self.study, len(included))
            evidence = sealed_evidence(self.study, [self._fits[site] for site in included])
        elif len(included) < len(self.roster.sites):
            raise TooFewSitesError(
                attendance.explain(
                    "In masked mode nothing opens until every site has answered. Keep these "
                    "payloads, and combine them with the missing ones when those come."
                )
            )
        else:
            attendance.require(self.study, len(included))
            sums = add_shares(self.roster, self._shares.values())
            evidence = masked_evidence(self.study, self.roster.cells, sums)
        return conclude(self.study, evidence, attendance, method)

"""Trustee mode's receiver for payloads of today, and for those stored in format 2."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from bfi_flower.channels.channel import Explain, Receiver
from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.trustee.receive import OpeningsReceiver, TrusteeReceiver
from bfi_flower.crypto.envelope import OPENING, read_header
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import PrivacyError
from bfi_flower.formats.first_protocol import ladder
from bfi_flower.formats.first_protocol.receive import LAST_FORMAT, FirstProtocolReceiver
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.polynomial import estimate as polynomial
from bfi_flower.payload.blocks import Sum
from bfi_flower.study.study import Study


class EitherProtocol(Receiver):
    """Shares of the two protocols do not add up, so the study runs in one of them."""

    fewest_sites = 1  # the trustee has seen to min_sites

    def __init__(self, roster: Roster, manifest: Manifest, key: CoordinatorKey) -> None:
        super().__init__(roster, manifest, key)
        _ = roster.trustee  # refuses a study without the trustee's key
        self._new = TrusteeReceiver(roster, manifest, key)

    @cached_property
    def _old(self) -> FirstProtocolReceiver:
        return FirstProtocolReceiver(self.roster, self._new.manifest, self.key)

    def _of(self, format: int) -> OpeningsReceiver[Any]:
        return self._old if format <= LAST_FORMAT else self._new

    @property
    def _running(self) -> OpeningsReceiver[Any]:
        """That of the openings. Until there is one, today's if any site has answered in it."""
        is_new = self._new.opened or (self._new.shares and not self._old.opened)
        running = self._new if is_new else self._old
        running.refusal = self.refusal
        return running

    @property
    def manifest(self) -> Manifest:
        return self._running.manifest

    @property
    def opened(self) -> set[str]:
        return self._running.opened

    def keep(self, site: str, body: bytes, manifest: Manifest) -> None:
        self._of(manifest.format).keep(site, body, manifest)

    def check_opening(self, sealed: bytes) -> None:
        self._of(read_header(sealed, OPENING).format).check_opening(sealed)

    def add_opening(self, sealed: bytes) -> None:
        receiver = self._of(read_header(sealed, OPENING).format)
        if self.opened and receiver is not self._running:
            raise PrivacyError("it is of another release of bfi-flower than the other openings")
        receiver.add_opening(sealed)

    def request(self, answered: Sequence[str], explain: Explain) -> bytes | None:
        return self._running.request(answered, explain)

    def sums(self, answered: Sequence[str], explain: Explain) -> list[Sum]:
        return self._running.sums(answered, explain)

    def why_not_opened(self, site: str) -> str:
        if site in self._running.shares:
            return self._running.why_not_opened(site)
        return (
            "answered with another release of bfi-flower than the other sites; to count it, have "
            "all upgrade and run the study under a new name"
        )


def polynomial_estimate(study: Study, evidence: Evidence) -> Estimate:
    """Stored sums of format 2 hold whole polynomials, where today's hold a start and a Hessian."""
    if isinstance(evidence, polynomial.TrusteeEvidence):
        return polynomial.estimate(study, evidence)
    return ladder.estimate(study, evidence)

"""Sealed mode: the coordinator sees each site's own numbers."""

from collections.abc import Sequence

import numpy as np

from bfi_flower.channels.channel import Channel, Explain, Receiver
from bfi_flower.channels.manifest import Manifest
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import DataError
from bfi_flower.limits import MAX_MAGNITUDE
from bfi_flower.methods.local_fit import check_numbers
from bfi_flower.payload.blocks import Share, Sum, flattened, total_size, unflattened


class SealedChannel(Channel):
    @property
    def body_length(self) -> int:
        return 8 * self.number_count

    def body(self, site: str, share: Share, key: SiteKey) -> bytes:
        """A withheld block is zeros, so the length tells nothing."""
        return flattened(self.manifest.sent, share).astype("<f8").tobytes()

    def who_sees(self, site: str) -> list[str]:
        return [
            *super().who_sees(site),
            "Sealed mode: the coordinator sees this site's own numbers.",
        ]


class SealedReceiver(Receiver):
    def __init__(self, roster: Roster, manifest: Manifest, key: CoordinatorKey) -> None:
        super().__init__(roster, manifest, key)
        self._shares: dict[str, Share] = {}

    def keep(self, site: str, body: bytes, manifest: Manifest) -> None:
        if len(body) != 8 * total_size(manifest.sent):
            raise DataError("it has the wrong length for this study")
        numbers = np.frombuffer(body, "<f8").astype(float)
        if not (np.abs(numbers) < MAX_MAGNITUDE).all():
            raise DataError("it holds a number that is not finite")
        share = unflattened(manifest.sent, numbers)
        for block in manifest.sent:
            if block.counter and share[block.key][block.counter][0] != 1:
                del share[block.key]
        for name, model in manifest.models.items():
            if found := manifest.numbers_in(share, name):
                check_numbers(model, site, found)
        self._shares[site] = share

    def sums(self, answered: Sequence[str], explain: Explain) -> list[Sum]:
        return [Sum([site], self._shares[site]) for site in answered]

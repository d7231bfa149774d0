"""Masked mode: masks between each two sites, which cancel in the sum over the whole roster."""

import os
from collections.abc import Sequence

import numpy as np

from bfi_flower.channels.channel import Channel, Explain, Receiver
from bfi_flower.channels.manifest import Manifest
from bfi_flower.crypto.envelope import OVERHEAD
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey
from bfi_flower.crypto.lanes import LANE_BYTES
from bfi_flower.crypto.masks import add_up, mask
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import DataError, PrivacyError, StudyError, TooFewSitesError
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.models.linalg import Array
from bfi_flower.payload.blocks import Share, Sum, flattened, unflattened

_CARRY = 2.0**-100  # noise in one block carries less than this into the lane beside it


class PairwiseChannel(Channel):
    """A body has a place for each group of sites, and zeros in all but the site's own."""

    in_headline = "masked"
    in_methods = ", masked so that only sums over sites could be opened"

    @property
    def body_length(self) -> int:
        length = LANE_BYTES * len(self.roster.groups) * self.number_count
        if length + OVERHEAD > MAX_PAYLOAD_BYTES:
            raise StudyError(
                f"A masked payload would be over the limit of {MAX_PAYLOAD_BYTES // 2**20} MiB. "
                "Use fewer groups or terms."
            )
        return length

    def body(self, site: str, share: Share, key: SiteKey) -> bytes:
        """A withheld block is noise, which keeps its sum shut. Zeros would open the others' sum."""
        roster, sent = self.roster, self.manifest.sent
        places = np.zeros(self.body_length // LANE_BYTES).reshape(len(roster.groups), -1)
        own = next(k for k, group in enumerate(roster.groups) if site in group)
        places[own] = flattened(sent, share)
        body = bytearray(mask(places.ravel(), site, key, roster.sites, roster.study.digest))
        start = LANE_BYTES * own * places.shape[1]
        for block in sent:
            length = LANE_BYTES * block.size
            if block.key not in share:
                body[start : start + length] = os.urandom(length)
            start += length
        return bytes(body)

    @staticmethod
    def summed_with(roster: Roster) -> dict[str, object]:
        keys = {site: key.first.line() for site, key in roster.sites.items()}
        groups = sorted(sorted(keys[site] for site in group) for group in roster.groups)
        return {"roster": sorted(keys.values()), "groups": groups if len(groups) > 1 else None}

    def who_sees(self, site: str) -> list[str]:
        group = next(group for group in self.roster.groups if site in group)
        return [
            *super().who_sees(site),
            f"Masked mode: the coordinator sees only their sum over these {len(group)} sites.",
            "That holds only if these keys really are other hospitals', so confirm them too:",
            *(f"- {other}: {self.roster.sites[other].fingerprint}" for other in group),
        ]


class PairwiseReceiver(Receiver):
    def __init__(self, roster: Roster, manifest: Manifest, key: CoordinatorKey) -> None:
        super().__init__(roster, manifest, key)
        self._bodies: dict[str, bytes] = {}

    def keep(self, site: str, body: bytes, manifest: Manifest) -> None:
        if len(body) != PairwiseChannel(self.roster, manifest).body_length:
            raise DataError("it has the wrong length for this study")
        self._bodies[site] = body

    def sums(self, answered: Sequence[str], explain: Explain) -> list[Sum]:
        """For each group of sites, the sum of each block that all of them sent."""
        if len(answered) < len(self.roster.sites):
            raise TooFewSitesError(
                explain(
                    "In masked mode nothing opens until every site has answered. Keep these "
                    "payloads, and combine them with the missing ones when those come. With "
                    'mode = "trustee" a sum opens without the absent sites.'
                )
            )
        length, *others = set(map(len, self._bodies.values()))
        if others:
            raise PrivacyError(
                "The sites answered with releases of bfi-flower that send different numbers for "
                "this study, so their masks do not cancel. Have all of them upgrade, and run the "
                "study again under a new name."
            )
        totals, groups = add_up(self._bodies.values(), length // LANE_BYTES), self.roster.groups
        if len(self.manifest.sent) > 1:
            totals[np.abs(totals) < _CARRY] = 0.0
        by_group = zip(groups, totals.reshape(len(groups), -1), strict=True)
        return [Sum(group, self._open_blocks(group, numbers)) for group, numbers in by_group]

    def _open_blocks(self, group: list[str], numbers: Array) -> Share:
        share = unflattened(self.manifest.sent, numbers)
        for block in self.manifest.sent:
            found = share[block.key]
            senders, rows = found[block.counter or ""][0], found.get("n", [np.inf])[0]
            if senders != len(group) or rows < len(group):
                del share[block.key]
        if not share:
            raise PrivacyError(
                "The masks do not cancel, so a site sent something else than its share. Run the "
                "study again under a new name."
            )
        return share

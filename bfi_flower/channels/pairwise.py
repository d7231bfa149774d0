"""The body of a payload in masked mode: a site's share of the sums, with a place for each group."""

import os
from collections.abc import Collection

import numpy as np

from bfi_flower.channels.manifest import Manifest
from bfi_flower.crypto.envelope import OVERHEAD
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.lanes import LANE_BYTES
from bfi_flower.crypto.masks import add_up, mask
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.payload.blocks import Share, flattened, total_size, unflattened

_CARRY = 2.0**-100  # noise in one block carries less than this into the lane beside it


def masked_length(roster: Roster, manifest: Manifest) -> int:
    """The bytes of a body."""
    length = LANE_BYTES * len(roster.cells) * total_size(manifest.sent)
    if length + OVERHEAD > MAX_PAYLOAD_BYTES:
        raise StudyError(
            f"A masked payload would be over the limit of {MAX_PAYLOAD_BYTES // 2**20} MiB. Use "
            "fewer groups or terms."
        )
    return length


def mask_share(roster: Roster, manifest: Manifest, site: str, share: Share, key: SiteKey) -> bytes:
    """A withheld block is noise, which keeps its sum shut. Zeros would open the others' sum."""
    places = np.zeros(masked_length(roster, manifest) // LANE_BYTES).reshape(len(roster.cells), -1)
    own = next(k for k, cell in enumerate(roster.cells) if site in cell)
    places[own] = flattened(manifest.sent, share)
    body = bytearray(mask(places.ravel(), site, key, roster.sites, roster.study.digest))
    start = LANE_BYTES * own * places.shape[1]
    for block in manifest.sent:
        length = LANE_BYTES * block.size
        if block.key not in share:
            body[start : start + length] = os.urandom(length)
        start += length
    return bytes(body)


def add_shares(roster: Roster, manifest: Manifest, bodies: Collection[bytes]) -> list[Share]:
    """For each group of sites, the sum of each block that all of them sent."""
    totals = add_up(bodies, masked_length(roster, manifest) // LANE_BYTES)
    optional = len(manifest.sent) > 1
    if optional:
        totals[np.abs(totals) < _CARRY] = 0.0
    sums = []
    for cell, numbers in zip(roster.cells, totals.reshape(len(roster.cells), -1), strict=True):
        share = unflattened(manifest.sent, numbers)
        for block in manifest.sent:
            found = share[block.key]
            senders, rows = found[block.counter or ""][0], found.get("n", [np.inf])[0]
            if senders != len(cell) or rows < len(cell):
                del share[block.key]
        if not share:
            raise PrivacyError(
                "The masks do not cancel, so a site sent something else than its share. Run the "
                "study again under a new name."
            )
        sums.append(share)
    return sums

"""The body of a payload in trustee mode: a note, the masked tally, and each block, masked."""

import os
from dataclasses import dataclass
from typing import Self

import numpy as np

from bfi_flower.crypto.envelope import NOTE, OVERHEAD, read_header
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.lanes import LANE_BYTES
from bfi_flower.crypto.masks import SEED_BYTES, mask_block
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import DataError, StudyError
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.payload.manifest import TALLY, Manifest, Share, flattened, total_size
from bfi_flower.payload.messages import NOTE_BYTES, Note

TALLY_STREAM = 0  # block k has the stream k + 1


def share_sizes(manifest: Manifest) -> list[int]:
    """How many numbers each stream masks."""
    sizes = [total_size(manifest.tally), *(block.size for block in manifest.sent)]
    if OVERHEAD + NOTE_BYTES + LANE_BYTES * sum(sizes) > MAX_PAYLOAD_BYTES:
        raise StudyError(
            f"A payload would be over the limit of {MAX_PAYLOAD_BYTES // 2**20} MiB. Use fewer "
            "models or terms."
        )
    return sizes


@dataclass(frozen=True)
class MaskedShare:
    note: bytes
    streams: list[bytes]

    @classmethod
    def made(
        cls, roster: Roster, manifest: Manifest, site: str, rows: int, share: Share, key: SiteKey
    ) -> Self:
        """Under a fresh seed, so no two payloads ever have the same masks."""
        share_sizes(manifest)
        seed = os.urandom(SEED_BYTES)
        proven = {**share, (TALLY, "proof"): {"proof": np.array([1.0, rows])}}
        parts = [flattened(manifest.tally, proven), *(block.flat(share) for block in manifest.sent)]
        streams = [mask_block(numbers, seed, k) for k, numbers in enumerate(parts)]
        return cls(Note(site, seed, rows).sealed(roster, key), streams)

    def to_bytes(self) -> bytes:
        return b"".join([self.note, *self.streams])

    @classmethod
    def parse(cls, body: bytes, sizes: list[int], digest: str, site: str) -> Self:
        if len(body) != NOTE_BYTES + LANE_BYTES * sum(sizes):
            raise DataError("it has the wrong length for this study")
        header = read_header(body[:NOTE_BYTES], NOTE)
        if (header.digest, header.site) != (digest, site):
            raise DataError("its note is that of another site or study")
        streams, start = [], NOTE_BYTES
        for size in sizes:
            streams.append(body[start : start + LANE_BYTES * size])
            start += LANE_BYTES * size
        return cls(body[:NOTE_BYTES], streams)

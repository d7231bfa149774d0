"""The body of a payload in trustee mode: a note for the trustee, and the site's numbers, masked.

The numbers form streams, each under a mask of its own, so that the trustee can unmask one sum and
leave another alone. The note commits the site to each stream but the polynomials, which nobody
unmasks. docs/reference/formats.md has the bytes.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, compress, pairwise
from operator import or_
from typing import Self

from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.trustee.messages import TOKEN_BYTES, Note, note_length
from bfi_flower.crypto import commitments, lanes
from bfi_flower.crypto.envelope import NOTE, OVERHEAD, read_header
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.lanes import WIDE_LANE_BYTES
from bfi_flower.crypto.masks import SEED_BYTES, masked_lanes, sum_of_masks, unmasked_lanes
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import DataError, StudyError
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.payload.blocks import Block, Share
from bfi_flower.payload.fields import Numbers, unflatten

_BLINDING_LANES, _BLINDING_BITS = 2, 128  # a blinding factor is masked and summed in two halves
_COUNT_BITS, _COUNTS_PER_SCALAR = 36, 7


def stream_lengths(manifest: Manifest) -> list[int]:
    """The bytes of each verified stream, and then of each polynomial."""
    lengths = [lanes.LANE_BYTES * (each.size + _BLINDING_LANES) for each in manifest.verified]
    return lengths + [WIDE_LANE_BYTES * each.size for each in manifest.polynomials]


def body_length(manifest: Manifest) -> int:
    length = TOKEN_BYTES + note_length(len(manifest.verified)) + sum(stream_lengths(manifest))
    if OVERHEAD + length > MAX_PAYLOAD_BYTES:
        raise StudyError(
            f"A payload would be over the limit of {MAX_PAYLOAD_BYTES // 2**20} MiB. Use fewer "
            "models or terms."
        )
    return length


@dataclass(frozen=True)
class MaskedShare:
    """The `token` is also in the note. With it the coordinator proves that a request is its own."""

    token: bytes
    note: bytes
    streams: list[bytes]

    @classmethod
    def made(
        cls, roster: Roster, manifest: Manifest, site: str, rows: int, share: Share, key: SiteKey
    ) -> Self:
        """Under a fresh seed, so no two payloads ever have the same masks."""
        body_length(manifest)
        seed, token, streams, committed = os.urandom(SEED_BYTES), os.urandom(TOKEN_BYTES), [], []
        known = commitments.Known()
        for number, block in enumerate(manifest.verified):
            integers = lanes.fixed_point(block.flat(share))
            integers += [
                int.from_bytes(os.urandom(_BLINDING_BITS // 8)) for _ in range(_BLINDING_LANES)
            ]
            if (scalars := _scalars(block, integers)) is None:
                raise DataError("A count is too large to be masked.", code="overflow")
            committed.append(commitments.commit(*scalars, known))
            streams.append(masked_lanes(integers, seed, number))
        for number, block in enumerate(manifest.polynomials, len(streams)):
            integers = lanes.fixed_point(block.flat(share))
            streams.append(masked_lanes(integers, seed, number, WIDE_LANE_BYTES))
        return cls(token, Note(site, seed, token, rows, committed).sealed(roster, key), streams)

    def to_bytes(self) -> bytes:
        return b"".join([self.token, self.note, *self.streams])

    @classmethod
    def parse(cls, body: bytes, manifest: Manifest, site: str) -> Self:
        if len(body) != body_length(manifest):
            raise DataError("it has the wrong length for this study")
        lengths = [TOKEN_BYTES, note_length(len(manifest.verified)), *stream_lengths(manifest)]
        token, note, *streams = (body[a:b] for a, b in pairwise(accumulate(lengths, initial=0)))
        header = read_header(note, NOTE)
        if (header.digest, header.site) != (manifest.study.digest, site):
            raise DataError("its note is that of another site or study")
        return cls(token, note, streams)


def verified_sum(block: Block, number: int, masked: bytes, notes: Sequence[Note]) -> Numbers | None:
    """The sum of one stream, or None unless it is what the sites of these notes committed to."""
    masks = sum_of_masks((note.seed for note in notes), number, len(masked))
    integers = unmasked_lanes(masked, masks)
    scalars, committed = _scalars(block, integers), (note.commitments[number] for note in notes)
    if scalars is None or not commitments.is_sum_of(committed, *scalars):
        return None
    return unflatten(block.fields, lanes.floating_point(integers[:-_BLINDING_LANES]))


def _scalars(block: Block, integers: list[int]) -> tuple[list[int], int] | None:
    """What a stream's commitment is to, and its blinding factor. Seven counts share one scalar.

    It is None for numbers out of range, for which other numbers could have the same commitment.
    """
    if max(map(abs, integers)) >= commitments.LARGEST:
        return None
    reals, counts, start = list[int](), list[int](), 0
    for field in block.fields:
        (counts if field.whole else reals).extend(integers[start : start + field.size])
        start += field.size
    allowed = ((1 << _COUNT_BITS) - 1) << lanes.FRACTION_BITS
    if reduce(or_, counts, 0) & ~allowed:
        return None
    packed = [0] * -(-len(counts) // _COUNTS_PER_SCALAR)
    for k in compress(range(len(counts)), counts):  # most are zero
        scalar, slot = divmod(k, _COUNTS_PER_SCALAR)
        packed[scalar] |= counts[k] >> lanes.FRACTION_BITS << (_COUNT_BITS * slot)
    low, high = integers[start:]
    return reals + packed, low + (high << _BLINDING_BITS)

"""The payloads, requests and openings of format 2, as the coordinator reads them."""

import hmac
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.trustee.messages import (
    REQUEST,
    REQUEST_HEADER,
    FlatNumbers,
    Message,
    OpenedSum,
    Opening,
    read_opening,
)
from bfi_flower.channels.trustee.receive import OpeningsReceiver
from bfi_flower.crypto.envelope import OVERHEAD
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.crypto.lanes import LANE_BYTES, floating_point
from bfi_flower.crypto.masks import masked_sum, unmasked_lanes
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import DataError
from bfi_flower.formats.first_protocol.vectors import DEGREES, degrees_sent, size
from bfi_flower.payload.blocks import Block, Key, Share, total_size
from bfi_flower.payload.fields import FIT, Field, unflatten

LAST_FORMAT = 2
_NOTE_BYTES = OVERHEAD + 40


@dataclass(frozen=True)
class OldShare:
    note: bytes
    tally: bytes
    streams: list[bytes]  # one for each block


class OldBlock(Message):
    masks: bytes  # their sum over the sites
    tables: FlatNumbers  # with sparse cells merged


class _Batch(Message):
    notes: list[bytes]
    tally: bytes


class _Request(Message):
    batches: list[_Batch]


class FirstProtocolReceiver(OpeningsReceiver[OldShare]):
    def __init__(self, roster: Roster, manifest: Manifest, key: CoordinatorKey) -> None:
        super().__init__(roster, manifest.in_format(LAST_FORMAT), key)
        self.blocks = list(_blocks(self.manifest))
        self._masked = [
            x.only(f for f in x.fields if not (f.gate or f.protect)) for x in self.blocks
        ]

    def opening_in(self, sealed: bytes) -> Opening[OldBlock]:
        return read_opening(Opening[OldBlock], sealed, self.roster, self.key)

    def _share_in(self, site: str, body: bytes) -> OldShare:
        """The tally is all that lies between the note and the blocks."""
        start = len(body) - LANE_BYTES * total_size(self._masked)
        if start <= _NOTE_BYTES or (start - _NOTE_BYTES) % LANE_BYTES:
            raise DataError("it has the wrong length for this study")
        ends = start + LANE_BYTES * np.cumsum([0, *(block.size for block in self._masked)])
        streams = [body[a:b] for a, b in pairwise(ends)]
        return OldShare(body[:_NOTE_BYTES], body[_NOTE_BYTES:start], streams)

    def _request(self, groups: list[list[OldShare]]) -> bytes:
        """The same bytes as before, for which a trustee repeats the opening that it gave then."""
        summed = [
            _Batch(notes=[x.note for x in each], tally=masked_sum([x.tally for x in each]))
            for each in groups
        ]
        header = REQUEST_HEADER.pack(REQUEST, 1, bytes.fromhex(self.roster.study.digest))
        message = header + _Request(batches=summed).model_dump_json().encode()
        secret = self.key.agreeing.exchange(self.roster.trustee.agreeing)
        derived = HKDF(SHA256(), 32, None, b"bfi-flower/1/request\0").derive(secret)
        return message + hmac.digest(derived, message, "sha256")

    def _read(
        self, opened: OpenedSum[OldBlock], shares: list[OldShare]
    ) -> tuple[Share, dict[Key, str]]:
        """The polynomials join their model's fit."""
        share: Share = {}
        shut = {}
        for k, (block, found) in enumerate(zip(self.blocks, opened.blocks, strict=True)):
            if isinstance(found, str):
                shut[block.key] = found
                continue
            masked = masked_sum([each.streams[k] for each in shares])
            if len(masked) != len(found.masks):
                raise ValueError("the masks have the wrong length")
            lanes = unmasked_lanes(masked, found.masks)
            numbers = unflatten(self._masked[k].fields, floating_point(lanes))
            for field in (each for each in block.fields if each.protect and not each.gate):
                numbers[field.name] = np.reshape(found.tables[field.name], field.size)
            if numbers[block.counter or ""][0] not in range(1, len(shares) + 1):
                raise ValueError("the masks do not cancel")
            share.setdefault((block.part, FIT) if block.name in DEGREES else block.key, {}).update(
                numbers
            )
        for part, study in self.manifest.models.items():
            # The closed forms know no site effects, so such a sum is of no use without degree 3.
            if study.random.any() and (part, "degree 3") in shut and (part, FIT) in share:
                del share[part, FIT]
                shut[part, FIT] = shut[part, "degree 3"]
        return share, shut


def _blocks(manifest: Manifest) -> Iterator[Block]:
    for part in dict.fromkeys(block.part for block in manifest.blocks):
        yield from manifest.of_part(part)
        study = manifest.models.get(part)
        for name, degree in DEGREES.items():
            if study and degree in degrees_sent(study):
                fields = Field(f"sites of {name}", ""), Field(name, "", width=size(study, degree))
                yield Block(part, name, fields, fields[0].name)

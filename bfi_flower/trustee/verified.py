"""The sums of one batch of sites, each unmasked and verified only when it is asked for."""

from collections.abc import Sequence

import numpy as np

from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.trustee.messages import Batch, Note, bad_request
from bfi_flower.channels.trustee.shares import stream_lengths, verified_sum
from bfi_flower.payload.blocks import Block
from bfi_flower.payload.fields import Numbers, unflatten
from bfi_flower.study.checks import MIN_MASKED_SITES


class VerifiedSums:
    """Raises PrivacyError for any sum that is not what the sites committed to."""

    def __init__(self, manifest: Manifest, batch: Batch, notes: Sequence[Note]) -> None:
        self.manifest, self.notes, self._masked = manifest, notes, batch.streams
        if list(map(len, batch.streams)) != stream_lengths(manifest)[: len(manifest.verified)]:
            raise bad_request("its sums have the wrong lengths for this study")
        self._stream_of = {
            (stream.key, field.name): number
            for number, stream in enumerate(manifest.verified)
            for field in stream.fields
        }
        self.unmasked: dict[int, Numbers] = {}  # by the number of the stream

    def of(self, block: Block) -> Numbers:
        """The sums of the streams that hold this block's fields. A polynomial is in none."""
        streams = (self._stream_of.get((block.key, field.name)) for field in block.fields)
        found = unflatten([field for field in block.fields if not field.size], np.zeros(0))
        for number in dict.fromkeys(streams):
            found |= {} if number is None else self._unmask(number)
        return found

    def _unmask(self, number: int) -> Numbers:
        stream = self.manifest.verified[number]
        if (field := stream.fields[0]).adds:
            place = self.manifest.of_some_sites.index((stream.key, field))
            if self.of(self.manifest.sizes)["adding"][place] < MIN_MASKED_SITES:
                return unflatten([field], np.zeros(field.size))
        if number not in self.unmasked:
            sums = verified_sum(stream, number, self._masked[number], self.notes)
            if sums is None:
                raise bad_request("its sums are not those of the sites whose notes it holds")
            self.unmasked[number] = sums
        return self.unmasked[number]

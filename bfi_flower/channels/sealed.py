"""The body of a payload in sealed mode: one site's own numbers."""

import numpy as np

from bfi_flower.channels.manifest import Manifest
from bfi_flower.errors import DataError
from bfi_flower.limits import MAX_MAGNITUDE
from bfi_flower.payload.blocks import Share, flattened, total_size, unflattened


def encode_share(manifest: Manifest, share: Share) -> bytes:
    """A withheld block is zeros, so the length tells nothing."""
    return flattened(manifest.sent, share).astype("<f8").tobytes()


def decode_share(manifest: Manifest, body: bytes) -> Share:
    if len(body) != 8 * total_size(manifest.sent):
        raise DataError("it has the wrong length for this study")
    numbers = np.frombuffer(body, "<f8").astype(float)
    if not (np.abs(numbers) < MAX_MAGNITUDE).all():
        raise DataError("it holds a number that is not finite")
    share = unflattened(manifest.sent, numbers)
    for block in manifest.sent:
        if block.counter and share[block.key][block.counter][0] != 1:
            del share[block.key]
    return share

"""Short summaries of many values, for the ledger. Stored ledgers depend on every detail."""

import base64
import zlib

import numpy as np
from numpy.typing import NDArray

from bfi_flower.models.linalg import Array, Index

Hashes = NDArray[np.uint64]
_BUCKET_BITS = 10
BUCKETS = 2**_BUCKET_BITS
_ODD = np.uint64(0x9E3779B97F4A7C15)


def stir(hashes: Hashes) -> Hashes:
    """Spread the bits, in place. It hides nothing."""
    hashes ^= hashes >> np.uint64(29)
    hashes *= _ODD
    hashes ^= hashes >> np.uint64(32)
    hashes *= _ODD
    return hashes


def hashed(x: Array) -> Hashes:
    """In single precision, so that a new export of a number is the same, and with -0 as 0."""
    with np.errstate(over="ignore"):
        return stir((x + 0.0).astype(np.float32).view(np.uint32).astype(np.uint64))


def buckets(hashes: Hashes) -> Index:
    return (hashes >> np.uint64(64 - _BUCKET_BITS)).view(np.int64)


def histogram(hashes: Hashes) -> Index:
    return np.bincount(buckets(hashes), minlength=BUCKETS)


def gap(a: Index, b: Index) -> int:
    """The fewest rows removed or added, whichever is more, that turn one histogram into another."""
    return int(max(np.maximum(a - b, 0).sum(), np.maximum(b - a, 0).sum()))


def packed(numbers: np.ndarray, dtype: str = "<u4") -> str:
    return base64.b64encode(zlib.compress(numbers.astype(dtype).tobytes(), 1)).decode()


def unpacked(text: str, dtype: str = "<u4") -> np.ndarray:
    numbers = np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype)
    return numbers.astype(np.int64) if dtype == "<u4" else numbers

"""Encodes numbers in fixed point, so that masks can hide them and still cancel exactly.

Each number becomes an integer with 128 bits after the binary point. It is stored in a slot of fixed
width, called a lane, which has 256 bits unless another width is given. The lanes of a vector are
laid side by side in one large integer, so one addition adds two vectors.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from bfi_flower.errors import DataError
from bfi_flower.models.linalg import Array

LANE_BYTES = 32
WIDE_LANE_BYTES = 48  # for a polynomial, whose coefficients are weighted while still masked
FRACTION_BITS = 128
_ONE = 2.0**FRACTION_BITS
_LARGEST = 2.0**112  # leaves room for a sum over 2^15 sites


def fixed_point(numbers: Array) -> list[int]:
    if not (np.abs(numbers) < _LARGEST).all():
        raise DataError(
            "A number is too large to be masked. Give large columns a scale under [columns].",
            code="overflow",
        )
    return list(map(int, np.rint(numbers * _ONE).tolist()))


def floating_point(lanes: Sequence[int]) -> Array:
    return np.array([lane / _ONE for lane in lanes])


def joined(lanes: Sequence[int], width: int = LANE_BYTES) -> int:
    """The one integer that holds these lanes, which may be negative."""
    half = 1 << (8 * width - 1)
    biased = b"".join([(lane + half).to_bytes(width) for lane in lanes])
    return int.from_bytes(biased) - _bias(len(lanes), width)


def separated(total: int, count: int, width: int = LANE_BYTES) -> list[int]:
    """Split a joined integer into its `count` lanes. This is the inverse of `joined`."""
    biased, half = to_bytes(total + _bias(count, width), count, width), 1 << (8 * width - 1)
    return [int.from_bytes(biased[i : i + width]) - half for i in range(0, len(biased), width)]


def to_bytes(total: int, count: int, width: int = LANE_BYTES) -> bytes:
    size = count * width
    return (total & ((1 << 8 * size) - 1)).to_bytes(size)


def stream(key: bytes, size: int) -> int:
    """Expand a key into a mask of `size` bytes, by AES-CTR. The same key gives the same mask."""
    cipher = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()
    return int.from_bytes(cipher.update(bytes(size)))


@lru_cache(maxsize=512)
def _bias(count: int, width: int) -> int:
    """Return the integer that has half of a lane's range in every lane.

    Adding it makes every lane non-negative, so that none borrows from its neighbour.
    """
    return int.from_bytes((1 << (8 * width - 1)).to_bytes(width) * count)

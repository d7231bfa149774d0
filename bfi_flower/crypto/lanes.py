"""Numbers in fixed point, so that masks can hide them and still cancel exactly.

Each number is held in a lane of 256 bits, 128 of them after the point. The lanes side by side are
one integer, added modulo 2^(256 lanes).
"""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from bfi_flower.errors import DataError
from bfi_flower.models.linalg import Array

LANE_BYTES = 32
_ONE = 2.0**128
_HALF_LANE = 1 << (8 * LANE_BYTES - 1)
_LARGEST = 2.0**112  # leaves room for a sum over 2^15 sites


def to_integer(numbers: Array) -> int:
    if not (np.abs(numbers) < _LARGEST).all():
        raise DataError(
            "A number is too large to be masked. Give large columns a scale under [columns].",
            code="overflow",
        )
    lanes = b"".join(
        (round(x) + _HALF_LANE).to_bytes(LANE_BYTES) for x in (numbers * _ONE).tolist()
    )
    return int.from_bytes(lanes) - _bias(len(numbers))


def to_numbers(total: int, count: int) -> Array:
    lanes = to_bytes(total + _bias(count), count)
    starts = range(0, len(lanes), LANE_BYTES)
    return np.array(
        [(int.from_bytes(lanes[i : i + LANE_BYTES]) - _HALF_LANE) / _ONE for i in starts]
    )


def to_bytes(total: int, count: int) -> bytes:
    size = count * LANE_BYTES
    return (total & ((1 << 8 * size) - 1)).to_bytes(size)


def stream(key: bytes, count: int) -> int:
    """A mask for `count` lanes. Each key makes one stream."""
    cipher = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()
    return int.from_bytes(cipher.update(bytes(count * LANE_BYTES)))


def _bias(count: int) -> int:
    """Half a lane in every lane, so that a negative number borrows nothing from its neighbour."""
    return int.from_bytes(_HALF_LANE.to_bytes(LANE_BYTES) * count)

"""Secure aggregation in one round: pairwise masks that cancel in the sum over all sites.

Each number is held in fixed point in a lane of 256 bits, 128 of them after the point. The lanes
side by side are one integer, added modulo 2^(256 lanes), so the sum is exact.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bfi_flower.crypto.keys import SiteKey, SitePublicKey
from bfi_flower.errors import DataError, PrivacyError
from bfi_flower.models.linalg import Array

LANE_BYTES = 32
_ONE = 2.0**128
_HALF_LANE = 1 << (8 * LANE_BYTES - 1)
_LARGEST = 2.0**112  # leaves room for a sum over 2^15 sites
_LABEL = b"bfi-flower/1/mask\0"


def mask(
    numbers: Array, site: str, key: SiteKey, roster: Mapping[str, SitePublicKey], digest: str
) -> bytes:
    """The numbers, hidden. The ledger sees to it that a digest never masks two different bodies."""
    if not (np.abs(numbers) < _LARGEST).all():
        raise DataError(
            "A number is too large to be masked. Give large columns a scale under [columns].",
            code="overflow",
        )
    lanes = b"".join(
        (round(x) + _HALF_LANE).to_bytes(LANE_BYTES) for x in (numbers * _ONE).tolist()
    )
    total = int.from_bytes(lanes) - _bias(len(numbers))
    zeros = bytes(len(lanes))
    for other, public in roster.items():
        if other == site:
            continue
        try:
            secret = key.masking.exchange(public.masking)
        except ValueError:
            raise PrivacyError(
                f"The key of site {other!r} is not valid. Ask for a new one."
            ) from None
        pair = b"".join(sorted([key.public.raw, public.raw]))
        seed = HKDF(SHA256(), 32, None, _LABEL + bytes.fromhex(digest) + pair).derive(secret)
        stream = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor().update(zeros)
        total += int.from_bytes(stream) if site < other else -int.from_bytes(stream)
    return _wrapped(total, len(numbers))


def add_up(bodies: Iterable[bytes], count: int) -> Array:
    """The sum of the sites' `count` numbers. With any site missing it is noise."""
    lanes = _wrapped(sum(map(int.from_bytes, bodies)) + _bias(count), count)
    starts = range(0, len(lanes), LANE_BYTES)
    return np.array(
        [(int.from_bytes(lanes[i : i + LANE_BYTES]) - _HALF_LANE) / _ONE for i in starts]
    )


def _bias(count: int) -> int:
    """Half a lane in every lane, so that a negative number borrows nothing from its neighbour."""
    return int.from_bytes(_HALF_LANE.to_bytes(LANE_BYTES) * count)


def _wrapped(total: int, count: int) -> bytes:
    size = count * LANE_BYTES
    return (total & ((1 << 8 * size) - 1)).to_bytes(size)

"""Secure aggregation in one round: pairwise masks that cancel, or masks from a trustee's seed."""

from collections.abc import Iterable, Mapping, Sequence

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bfi_flower.crypto import lanes
from bfi_flower.crypto.keys import SiteKey, SitePublicKey
from bfi_flower.errors import PrivacyError
from bfi_flower.models.linalg import Array

SEED_BYTES = 32
_PAIR_LABEL = b"bfi-flower/1/mask\0"
_BLOCK_LABEL = b"bfi-flower/1/block\0"


def mask(
    numbers: Array, site: str, key: SiteKey, roster: Mapping[str, SitePublicKey], digest: str
) -> bytes:
    """Hide a site's numbers under pairwise masks, which cancel in the sum over the whole roster.

    The masks depend only on the keys and the study's digest. Two different vectors under the same
    masks would show their difference, so the ledger never allows that.
    """
    total = lanes.joined(lanes.fixed_point(numbers))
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
        seed = HKDF(SHA256(), 32, None, _PAIR_LABEL + bytes.fromhex(digest) + pair).derive(secret)
        stream = lanes.stream(seed, lanes.LANE_BYTES * len(numbers))
        total += stream if site < other else -stream
    return lanes.to_bytes(total, len(numbers))


def add_up(bodies: Iterable[bytes], count: int) -> Array:
    """Add the sites' masked vectors of `count` numbers. If a site is missing, that gives noise."""
    return lanes.floating_point(lanes.separated(sum(map(int.from_bytes, bodies)), count))


def masked_lanes(
    integers: Sequence[int], seed: bytes, stream: int, width: int = lanes.LANE_BYTES
) -> bytes:
    """Hide the integers under a mask made from the site's seed and the number `stream`.

    A stream's number must be used for only one vector.
    """
    total = lanes.joined(integers, width) + _stream(seed, stream, width * len(integers))
    return lanes.to_bytes(total, len(integers), width)


def sum_of_masks(seeds: Iterable[bytes], stream: int, size: int) -> bytes:
    """Return the sum of the masks of `size` bytes that these seeds give for this stream."""
    return lanes.to_bytes(sum(_stream(seed, stream, size) for seed in seeds), size, 1)


def masked_sum(streams: Sequence[bytes]) -> bytes:
    """Add the sites' masked vectors of one stream. The sum is still masked."""
    return lanes.to_bytes(sum(map(int.from_bytes, streams)), len(streams[0]), 1)


def unmasked_lanes(masked: bytes, masks: bytes, width: int = lanes.LANE_BYTES) -> list[int]:
    difference = int.from_bytes(masked) - int.from_bytes(masks)
    return lanes.separated(difference, len(masks) // width, width)


def _stream(seed: bytes, stream: int, size: int) -> int:
    key = HKDF(SHA256(), 32, None, _BLOCK_LABEL + stream.to_bytes(4)).derive(seed)
    return lanes.stream(key, size)

"""Secure aggregation in one round: pairwise masks that cancel, or masks from a trustee's seed."""

from collections.abc import Iterable, Mapping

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
    """The numbers, hidden. The ledger sees to it that a digest never masks two different bodies."""
    total = lanes.to_integer(numbers)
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
        stream = lanes.stream(seed, len(numbers))
        total += stream if site < other else -stream
    return lanes.to_bytes(total, len(numbers))


def add_up(bodies: Iterable[bytes], count: int) -> Array:
    """The sum of the sites' `count` numbers. With any site missing it is noise."""
    return lanes.to_numbers(sum(map(int.from_bytes, bodies)), count)


def mask_block(numbers: Array, seed: bytes, block: int) -> bytes:
    """The numbers, hidden by the stream that the seed has for this block and for no other."""
    count = len(numbers)
    return lanes.to_bytes(lanes.to_integer(numbers) + _stream(seed, block, count), count)


def sum_of_masks(seeds: Iterable[bytes], block: int, count: int) -> bytes:
    return lanes.to_bytes(sum(_stream(seed, block, count) for seed in seeds), count)


def sum_of_blocks(blocks: Iterable[bytes], count: int) -> bytes:
    """Still masked."""
    return lanes.to_bytes(sum(map(int.from_bytes, blocks)), count)


def unmask(masked_sum: bytes, masks: bytes) -> Array:
    count = len(masks) // lanes.LANE_BYTES
    return lanes.to_numbers(int.from_bytes(masked_sum) - int.from_bytes(masks), count)


def _stream(seed: bytes, block: int, count: int) -> int:
    key = HKDF(SHA256(), 32, None, _BLOCK_LABEL + block.to_bytes(4)).derive(seed)
    return lanes.stream(key, count)

"""Pedersen commitments over Ed25519, which add up as the committed numbers do.

The commitment to the integers x with the blinding factor r is the point r B + Σ x_i G_i. B is the
curve's base point, and each G_i is hashed onto the curve, so nobody knows a relation between them.
It shows nothing of x, and nobody can find other integers with the same commitment, except by
adding multiples of the group's order. docs/reference/formats.md has the details.
"""

import hashlib
from collections.abc import Iterable, Sequence
from functools import cache

from nacl import bindings as sodium

from bfi_flower.crypto.multiples import POINT_BYTES, added, sum_of_multiples, times_base

COMMITMENT_BYTES = POINT_BYTES
LARGEST = 2**251  # below this in size, no two integers differ by a multiple of the order
_LABEL = b"bfi-flower/3/generator\0"

Known = dict[tuple[int, ...], bytes]  # Σ x_i G_i by the x, as the streams of a plan often repeat


def commit(integers: Sequence[int], blinding: int, known: Known | None = None) -> bytes:
    """Return the commitment to these integers under this blinding factor."""
    known, key = {} if known is None else known, tuple(integers)
    if key not in known:
        known[key] = sum_of_multiples((x, _generator(i)) for i, x in enumerate(integers) if x)
    return added([known[key], times_base(blinding)])


def add_commitments(commitments: Iterable[bytes]) -> bytes:
    """The commitment to the sum of the numbers, under the sum of the blinding factors."""
    return added(commitments)


def is_sum_of(commitments: Iterable[bytes], integers: Sequence[int], blinding: int) -> bool:
    """Whether these are the sums of what other parties committed to, and of their factors."""
    try:
        return add_commitments(commitments) == commit(integers, blinding)
    except RuntimeError:  # one of them is no point of the curve
        return False


@cache
def _generator(index: int) -> bytes:
    """Return the point G_i for this index, by hashing the index onto the curve.

    Two mapped points are added, since one alone covers only half of the group.
    """
    uniform = hashlib.sha512(_LABEL + index.to_bytes(4)).digest()
    halves = map(sodium.crypto_core_ed25519_from_uniform, (uniform[:32], uniform[32:]))
    return added(halves)

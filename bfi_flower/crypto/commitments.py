"""Pedersen commitments over Ed25519, which add up as the committed numbers do.

The commitment to the integers x with the blinding factor r is the point r B + Σ x_i G_i. B is the
curve's base point, and each G_i is hashed onto the curve, so nobody knows a relation between them.
It shows nothing of x, and nobody can find other integers with the same commitment, except by
adding multiples of the group's order. docs/reference/formats.md has the details.
"""

import hashlib
from collections.abc import Iterable, Sequence
from functools import cache, reduce

from nacl import bindings as sodium

COMMITMENT_BYTES = 32
ORDER = 2**252 + 27742317777372353535851937790883648493
LARGEST = 2**251  # below this in size, no two integers differ by a multiple of the order
_IDENTITY = (1).to_bytes(COMMITMENT_BYTES, "little")
_LABEL = b"bfi-flower/3/generator\0"


class Multiples:
    """Works out Σ x_i G_i, and remembers what it has worked out.

    A multiplication on the curve takes about 0.1 ms, which is most of a small site's time. The
    streams of a plan repeat many numbers, so those of one payload share one of these objects.
    """

    def __init__(self) -> None:
        self._sums: dict[tuple[int, ...], bytes] = {}
        self._terms: dict[tuple[int, ...], bytes] = {}  # by an integer, followed by its places

    def sum(self, integers: Sequence[int]) -> bytes:
        """A zero costs nothing, and equal integers share one multiplication."""
        if (key := tuple(integers)) not in self._sums:
            places: dict[int, list[int]] = {}
            for i, x in enumerate(integers):
                if x % ORDER:
                    places.setdefault(x, []).append(i)
            self._sums[key] = add_commitments(self._term(x, each) for x, each in places.items())
        return self._sums[key]

    def _term(self, x: int, places: list[int]) -> bytes:
        if (key := (x, *places)) not in self._terms:
            point = add_commitments(map(_generator, places))
            self._terms[key] = sodium.crypto_scalarmult_ed25519_noclamp(_scalar(x), point)
        return self._terms[key]


def commit(integers: Sequence[int], blinding: int, known: Multiples | None = None) -> bytes:
    """Return the commitment to these integers under this blinding factor."""
    terms = [(known or Multiples()).sum(integers)]
    if blinding % ORDER:
        terms.append(sodium.crypto_scalarmult_ed25519_base_noclamp(_scalar(blinding)))
    return add_commitments(terms)


def add_commitments(commitments: Iterable[bytes]) -> bytes:
    """The commitment to the sum of the numbers, under the sum of the blinding factors."""
    points = [each for each in commitments if each != _IDENTITY]
    return reduce(sodium.crypto_core_ed25519_add, points or [_IDENTITY])


def is_sum_of(commitments: Iterable[bytes], integers: Sequence[int], blinding: int) -> bool:
    """Whether these are the sums of what other parties committed to, and of their factors."""
    try:
        return add_commitments(commitments) == commit(integers, blinding)
    except RuntimeError:  # one of them is no point of the curve
        return False


def _scalar(x: int) -> bytes:
    return (x % ORDER).to_bytes(32, "little")


@cache
def _generator(index: int) -> bytes:
    """Return the point G_i for this index, by hashing the index onto the curve.

    Two mapped points are added, since one alone covers only half of the group.
    """
    uniform = hashlib.sha512(_LABEL + index.to_bytes(4)).digest()
    halves = map(sodium.crypto_core_ed25519_from_uniform, (uniform[:32], uniform[32:]))
    return add_commitments(halves)

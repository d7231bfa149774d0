"""Works out Σ x P over points P of Ed25519 that are used again and again.

libsodium takes 0.1 ms for each product, which would be most of the time of a plan or a simulation.
So a point that has been used often gets tables of its small multiples. The products of one sum then
share their doublings, and each hexadecimal digit that is not zero takes one addition (Straus's
method). PyCryptodome does the arithmetic on the curve. Both ways give the same point.
"""

from collections import Counter
from collections.abc import Iterable
from copy import copy
from functools import cache, reduce
from typing import TYPE_CHECKING

from nacl import bindings as sodium

if TYPE_CHECKING:
    from Crypto.PublicKey.ECC import EccPoint

POINT_BYTES = 32
ORDER = 2**252 + 27742317777372353535851937790883648493
_IDENTITY = (1).to_bytes(POINT_BYTES, "little")
_OFTEN = 12  # uses of a point, which have by then cost as much as its tables will
_PIECE_BITS = 64  # a factor is cut into pieces, each with its own table, to need fewer doublings
_DIGITS = "123456789abcdef"
_uses = Counter[bytes]()


def added(points: Iterable[bytes]) -> bytes:
    """Return the sum of encoded points. Raises RuntimeError if one is not on the curve."""
    others = [point for point in points if point != _IDENTITY]
    return reduce(sodium.crypto_core_ed25519_add, others or [_IDENTITY])


def times_base(x: int) -> bytes:
    """Return x B for the curve's base point B, in a time that does not depend on x."""
    return sodium.crypto_scalarmult_ed25519_base_noclamp(_scalar(x)) if x % ORDER else _IDENTITY


def sum_of_multiples(terms: Iterable[tuple[int, bytes]]) -> bytes:
    """Return Σ x P for these pairs of an integer x and an encoded point P."""
    products, tabled = [], []
    for x, point in terms:
        _uses[point] += 1
        if _uses[point] > _OFTEN:
            tabled.append((x, point))
        elif x % ORDER:
            products.append(sodium.crypto_scalarmult_ed25519_noclamp(_scalar(x), point))
    return added([*products, _from_tables(tabled)] if tabled else products)


def _scalar(x: int) -> bytes:
    return (x % ORDER).to_bytes(32, "little")


def _from_tables(terms: list[tuple[int, bytes]]) -> bytes:
    rows = []  # for each piece of each factor, the multiple that each of its digits stands for
    for x, point in terms:
        size = abs(x)
        for place in range(0, size.bit_length(), _PIECE_BITS):
            if piece := size >> place & (1 << _PIECE_BITS) - 1:
                rows.append(map(_table(point, x < 0, place).get, f"{piece:016x}"))
    total = _cloned(_decoded(_IDENTITY))
    for column in zip(*rows, strict=True):
        total.double().double().double().double()
        for multiple in filter(None, column):
            total += multiple
    across, up = map(int, total.xy)
    return (up | (across & 1) << 255).to_bytes(POINT_BYTES, "little")


@cache
def _table(point: bytes, negated: bool, place: int) -> dict[str, "EccPoint"]:
    """Return each digit times 2^place times the point, or times its negative."""
    if place:
        unit = _cloned(_table(point, negated, place - _PIECE_BITS)["1"])
        for _ in range(_PIECE_BITS):
            unit.double()
    else:
        unit = -_decoded(point) if negated else _decoded(point)
    table, multiple = {}, _cloned(unit)
    for digit in _DIGITS:
        table[digit] = _cloned(multiple)
        multiple += unit
    return table


@cache
def _decoded(point: bytes) -> "EccPoint":
    from Crypto.Signature import eddsa  # slow to import, and a small site never needs it

    return eddsa.import_public_key(point).pointQ


def _cloned(point: "EccPoint") -> "EccPoint":
    """`EccPoint.copy` goes through the coordinates, which takes twenty times as long."""
    return copy(point).set(point)

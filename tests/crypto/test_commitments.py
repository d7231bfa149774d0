"""Pedersen commitments, against Ed25519 written out in integers and against stored values."""

import hashlib
import random
from collections import Counter

import pytest
from nacl.bindings import crypto_core_ed25519_from_uniform

from bfi_flower.crypto import multiples
from bfi_flower.crypto.commitments import add_commitments, commit, is_sum_of
from bfi_flower.crypto.multiples import ORDER

P = 2**255 - 19
D = -121665 * pow(121666, -1, P) % P
VECTORS = [
    ([], 0, "0100000000000000000000000000000000000000000000000000000000000000"),
    ([], 1, "5866666666666666666666666666666666666666666666666666666666666666"),
    ([1], 0, "0ebb46bad43fe7d52caa828a87e6094db639fec601624e38cbcf15ca51f9d29f"),
    ([0, -1, 2**128], 7, "9b69466336cac0215beca9c84a4a51a93e3df91486e292f3a64930b66f3383b4"),
    (
        [2**250, -(2**240), 3],
        2**255 + 1,
        "f23f8373d38eb35eec97e7e97f6c0e3022383ce6bfb498bbdc93b1a56e2dc3d3",
    ),
]


def decoded(point):
    y, sign = int.from_bytes(point, "little") % 2**255, point[-1] >> 7
    square = (y * y - 1) * pow(D * y * y + 1, -1, P) % P
    x = pow(square, (P + 3) // 8, P)
    x = x if x * x % P == square else x * pow(2, (P - 1) // 4, P) % P
    return x if x % 2 == sign else P - x, y


def plus(a, b):
    t = D * a[0] * a[1] * b[0] * b[1]
    x = (a[0] * b[1] + a[1] * b[0]) * pow(1 + t, -1, P)
    return x % P, (a[1] * b[1] + a[0] * b[0]) * pow(1 - t, -1, P) % P


def times(k, point):
    total = 0, 1
    for bit in bin(k % ORDER)[2:]:
        total = plus(total, total)
        total = plus(total, point) if bit == "1" else total
    return total


def generator(index):
    """As docs/reference/formats.md describes it."""
    uniform = hashlib.sha512(b"bfi-flower/3/generator\0" + index.to_bytes(4)).digest()
    return plus(
        *(decoded(crypto_core_ed25519_from_uniform(x)) for x in (uniform[:32], uniform[32:]))
    )


@pytest.fixture(autouse=True, params=[0, float("inf")], ids=["tables", "libsodium"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(multiples, "_OFTEN", request.param)


@pytest.mark.parametrize(("integers", "blinding", "expected"), VECTORS)
def test_vectors(integers, blinding, expected):
    assert commit(integers, blinding).hex() == expected
    total = times(blinding, decoded((4 * pow(5, -1, P) % P).to_bytes(32, "little")))
    for index, x in enumerate(integers):
        total = plus(total, times(x, generator(index)))
    assert decoded(bytes.fromhex(expected)) == total


@pytest.mark.parametrize("seed", range(3))
def test_commitments_add_up_and_bind(seed):
    rng = random.Random(seed)
    rows = [[rng.choice([0, 1, -1]) * rng.getrandbits(240) for _ in range(6)] for _ in range(4)]
    committed = [commit(row[1:], row[0]) for row in rows]
    blinding, *sums = map(sum, zip(*rows, strict=True))
    assert add_commitments(committed) == commit(sums, blinding)
    assert not is_sum_of(committed, sums, blinding + 1)
    for k in range(len(sums)):
        assert not is_sum_of(committed, [x + (j == k) for j, x in enumerate(sums)], blinding)


def test_streams_that_share_their_multiples_get_the_same_commitments():
    rng, known = random.Random(0), {}
    for _ in range(12):
        integers = [rng.choice([0, 5, -5, 2**200 + 1, ORDER]) for _ in range(rng.randrange(2, 5))]
        total = 0, 1
        for index, x in enumerate(integers):
            total = plus(total, times(x, generator(index)))
        assert decoded(commit(integers, 0, known)) == total


def test_a_commitment_stays_the_same_while_its_points_get_their_tables(monkeypatch):
    rng = random.Random(1)
    integers = [rng.choice([1, -1]) * rng.getrandbits(53) << rng.randrange(198) for _ in range(9)]
    monkeypatch.setattr(multiples, "_uses", Counter())
    monkeypatch.setattr(multiples, "_OFTEN", 2)
    first = commit(integers, 3)
    for count in (4, 7, 9):
        commit(integers[:count], 3)
        assert commit(integers, 3) == first


def test_bytes_that_are_no_point_are_no_sum():
    assert not is_sum_of([b"\x02" * 32], [], 0)

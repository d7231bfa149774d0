"""The gradient and Hessian of a polynomial that nobody sees.

Derivatives at a public point are weighted sums of the coefficients. So the coordinator works them
out on the masked coefficients, the trustee on the masks, and the difference is the polynomial's.
Both work in integers, modulo the size of a lane. What overflows on the way cancels in the
difference, and only the results must fit.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import combinations, combinations_with_replacement

import numpy as np

from bfi_flower.crypto import lanes
from bfi_flower.crypto.lanes import WIDE_LANE_BYTES
from bfi_flower.methods.polynomial.opened import Opened
from bfi_flower.methods.polynomial.sizes import degree
from bfi_flower.methods.polynomial.start import Start
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.triangles import square, triangle
from bfi_flower.study.study import Study

# A coefficient is under 2^112, so weights in steps of 2^-140 lose nothing that matters. With the
# 128 bits after a coefficient's point, a wide lane then holds results of up to 2^115.
_WEIGHT_BITS = 140
_RESULT_BITS = lanes.FRACTION_BITS + _WEIGHT_BITS
_RING = 1 << (8 * WIDE_LANE_BYTES)
_RANDOM_BITS = 44  # of a float's 53; the noise's bits below these are drawn anew


def trustee_share(
    study: Study, start: Start, masks: bytes, noise: Opened, below: Callable[[int], int]
) -> bytes:
    """The derivatives of the masks, less the noise. `below(k)` draws an integer under k.

    A float has 53 bits, so without the further draws an exact result would show in the low bits.
    """
    exact = [int(x) for x in np.ldexp(_flat(noise), _RESULT_BITS).tolist()]
    drawn = [x + below(1 + (abs(x) >> _RANDOM_BITS)) for x in exact]
    pairs = zip(_derivatives(study, start, masks), drawn, strict=True)
    return b"".join(((share - x) % _RING).to_bytes(WIDE_LANE_BYTES) for share, x in pairs)


def unmasked_derivatives(study: Study, start: Start, masked: bytes, share: bytes) -> Opened:
    """From the sum of the masked polynomials. Raises ValueError for a share of the wrong length."""
    own = _derivatives(study, start, masked)
    if len(share) != WIDE_LANE_BYTES * len(own):
        raise ValueError("the share has the wrong length")
    theirs = (share[i : i + WIDE_LANE_BYTES] for i in range(0, len(share), WIDE_LANE_BYTES))
    found = [
        ((a - int.from_bytes(b) + _RING // 2) % _RING - _RING // 2) / (1 << _RESULT_BITS)
        for a, b in zip(own, theirs, strict=True)
    ]
    knots, d = start.points.shape
    values, gradients, upper = np.split(np.array(found), [knots, knots + len(start.knots) * d])
    return Opened(values, gradients.reshape(-1, d), square(upper, d))


def _flat(derivatives: Opened) -> Array:
    values, gradients, hessian = derivatives
    return np.concatenate([values, gradients.ravel(), triangle(hessian)])


def _derivatives(study: Study, start: Start, summed: bytes) -> list[int]:
    """In the order of `_flat`. With one knot the value is of no use, and is left at zero."""
    knots, d = start.points.shape
    factors = _monomials(d, degree(study))
    each = lanes.separated(int.from_bytes(summed), knots * len(factors), WIDE_LANE_BYTES)
    coefficients = np.array(each, dtype=object).reshape(knots, -1)
    values, gradients, hessian = [], [], np.zeros((d + 1, d + 1), dtype=object)
    for row, point, weight in zip(coefficients, start.points, start.weights, strict=True):
        u = np.append(1.0, point)
        values.append(_terms(row, u, factors, ()).sum() if knots > 1 else 0)
        if not weight:
            continue
        gradient = np.zeros(d + 1, dtype=object)
        for place in range(factors.shape[1]):
            np.add.at(gradient, factors[:, place], _terms(row, u, factors, (place,)))
        gradients += gradient[1:].tolist()
        for i, j in combinations(range(factors.shape[1]), 2):
            terms = _terms(row, u, factors, (i, j), weight)
            np.add.at(hessian, (factors[:, i], factors[:, j]), terms)
    hessian[np.diag_indices(d + 1)] *= 2
    return [*values, *gradients, *triangle(hessian[1:, 1:]).tolist()]


def _terms(
    coefficients: np.ndarray, u: Array, factors: Index, without: tuple[int, ...], weight: float = 1
) -> np.ndarray:
    """Each coefficient times its monomial at u, less the factors at the places `without`.

    Both parties must get the very same weights. They do, since every processor rounds a single
    product of two floats alike.
    """
    product = np.full(len(factors), weight * 2.0**_WEIGHT_BITS)
    for place in range(factors.shape[1]):
        if place not in without:
            product *= u[factors[:, place]]
    return coefficients * np.array([int(x) for x in product.tolist()], dtype=object)


@lru_cache(maxsize=4)
def _monomials(terms: int, power: int) -> Index:
    """For each coefficient, the entries of u = (1, point) that its monomial multiplies."""
    return np.array(list(combinations_with_replacement(range(terms + 1), power)))

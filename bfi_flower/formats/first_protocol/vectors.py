"""The vector that a site sent for each degree. It holds, in this order:

1. One if the site could not write this polynomial, and all the rest is zero; else zero.
2. For the Weibull, the number of events; else zero.
3. For each sd of the grid, the coefficients of a polynomial in the terms that are not per site.
   Those of degree 3 follow those of a parabola. For a linear model with a random intercept, the
   numbers of `mixed_linear` take their place.

Sums that were opened at different degrees are written in one degree, so that they add up.
A late batch or a small group then keeps its own accuracy, and costs the others none.
"""

import numpy as np

from bfi_flower.methods.polynomial import mixed_linear
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.tensor import (
    coefficients,
    from_coefficients,
    monomial_count,
    substituted,
)
from bfi_flower.methods.polynomial.vector import degrees, grid
from bfi_flower.models.linalg import Array
from bfi_flower.study.exact_fits import is_mixed_linear
from bfi_flower.study.study import Study

HEADER = 2
DEGREES = {"degree 3": 3, "degree 4": 4}  # by the name of the block, and of its one field


def degrees_sent(study: Study) -> tuple[int, ...]:
    if study.method != "refined" or study.is_follow_up:
        return ()
    return (3,) if is_mixed_linear(study) else degrees(study)


def carried(degree: int) -> tuple[int, ...]:
    """The degrees of the polynomials in the vector of this degree."""
    return (2, 3) if degree == 3 else (degree,)


def size(study: Study, degree: int) -> int:
    shared = int((~study.own).sum())
    if is_mixed_linear(study):
        return HEADER + len(grid(study)) * mixed_linear.size(shared)
    return HEADER + len(grid(study)) * sum(monomial_count(shared, k) for k in carried(degree))


def raised(study: Study, cubic: Array) -> Array:
    """A vector of degree 3 as one of degree 4."""
    terms, polynomials = int((~study.own).sum()), cubic[HEADER:].reshape(len(grid(study)), -1)
    cubics = polynomials[:, -monomial_count(terms, 3) :]
    quartics = [coefficients(_one_higher(from_coefficients(each, terms, 3))) for each in cubics]
    return np.concatenate([cubic[:HEADER], *quartics])


def from_parabola(study: Study, M: Array, theta: Array) -> Array:
    """The closed forms' parabola as a vector of degree 3. In the chart it holds near `theta`."""
    chart = Chart.of(study)
    phi = chart.phi(theta)
    slope = np.where(chart.logged, phi, chart.scale)
    gradient = M[:-1, :-1] @ theta - M[:-1, -1]
    H = (M[:-1, :-1] - np.diag(gradient * chart.logged)) / np.outer(slope, slope)
    half_gradient = gradient / slope / 2
    about_phi = np.block([[0.0, half_gradient], [half_gradient[:, None], H / 2]])
    S = substituted(about_phi, -phi, np.eye(len(phi)))
    return np.concatenate([np.zeros(HEADER), coefficients(S), coefficients(_one_higher(S))])


def _one_higher(S: Array) -> Array:
    higher = np.zeros((len(S), *S.shape))
    higher[0] = S
    return higher

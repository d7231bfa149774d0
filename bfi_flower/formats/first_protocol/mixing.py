"""Sums that were opened at different degrees, written in one degree so that they add up.

A late batch or a small group then keeps its own accuracy, and costs the others none.
"""

import numpy as np

from bfi_flower.formats.first_protocol.vectors import HEADER
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.tensor import (
    coefficients,
    from_coefficients,
    monomial_count,
    substituted,
)
from bfi_flower.methods.polynomial.vector import grid
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study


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

"""A polynomial of degree k in x as a tensor S with k axes: P(x) = S[u, ..., u], for u = (1, x)."""

from collections.abc import Sequence
from functools import lru_cache
from math import comb

import numpy as np

from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.solver import Stack

LARGEST, RESOLUTION = 2.0**111, 2.0**-128  # of a coefficient, in the masks' fixed point


def monomial_count(terms: int, degree: int) -> int:
    return comb(terms + degree, degree)


@lru_cache(maxsize=16)
def _monomials(terms: int, degree: int) -> tuple[Index, Index]:
    """The monomial that each entry of a tensor multiplies, and how many entries each one has."""
    shape = (terms + 1,) * degree
    ordered = np.sort(np.indices(shape, dtype=np.int16).reshape(degree, -1), axis=0)
    key = np.ravel_multi_index(tuple(ordered), shape)
    _, monomial, entries = np.unique(key, return_inverse=True, return_counts=True)
    return monomial, entries


def coefficients(S: Array) -> Array:
    """One number for each monomial, starting with the constant."""
    return np.bincount(_monomials(len(S) - 1, S.ndim)[0], S.ravel()).astype(float)


def from_coefficients(numbers: Array, terms: int, degree: int) -> Array:
    """The symmetric tensor with these `coefficients`."""
    monomial, entries = _monomials(terms, degree)
    return (numbers / entries)[monomial].reshape((terms + 1,) * degree)


def symmetric(S: Array) -> Array:
    return from_coefficients(coefficients(S), len(S) - 1, S.ndim)


def from_powers(powers: Sequence[Array]) -> Array:
    """The tensor of Σ_j powers[j][x, ..., x], where `powers[j]` has j axes."""
    degree = len(powers) - 1
    S = np.zeros((len(powers[1]) + 1,) * degree)
    for j, power in enumerate(powers):
        S[(0,) * (degree - j) + (slice(1, None),) * j] = power
    return S


def substituted(S: Array, shift: Array, matrix: Array) -> Array:
    """The tensor of y -> P(shift + matrix y)."""
    change = np.zeros((len(shift) + 1, matrix.shape[1] + 1))
    change[0, 0], change[1:, 0], change[1:, 1:] = 1.0, shift, matrix
    for _ in range(S.ndim):  # each pass changes the first axis, and puts it last
        S = (S.reshape(len(S), -1).T @ change).reshape(*S.shape[1:], -1)
    return S


def evaluate(S: Array, points: Array) -> Stack:
    """P and its derivatives at each point. S must be symmetric."""
    degree, size = S.ndim, len(S)
    u = np.column_stack([np.ones(len(points)), points])
    products = np.ones((len(u), 1))
    for _ in range(degree - 2):
        products = (products[:, :, None] * u[:, None, :]).reshape(len(u), -1)
    matrices = (products @ S.reshape(-1, size * size)).reshape(-1, size, size)
    vectors = (matrices @ u[:, :, None])[:, :, 0]
    values = (vectors * u).sum(axis=1)
    return values, degree * vectors[:, 1:], degree * (degree - 1) * matrices[:, 1:, 1:]

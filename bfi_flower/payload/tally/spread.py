"""Sums from which the trustee can tell that one row dominates a number, or a blend of numbers.

Each row is a patient. One who has several stands here by their mean.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from bfi_flower.models.by_patient import ByPatient
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.row_sums import map_blocks

UNIT = 1024.0  # numbers are counted in these, so that their fourth powers fit the masks
_RIDGE = 1e-10
_FEWEST_ROWS = 10
_PLENTY = 100


def power_sums(X: Array, columns: list[int]) -> Array:
    """For each of these columns, the sums of its first four powers."""

    def of_block(rows: slice) -> Array:
        x = X[rows, columns] / UNIT
        squares = x * x
        return np.array([each.sum(axis=0) for each in (x, squares, squares * x, squares * squares)])

    return sum(map_blocks(of_block, *X.shape), np.zeros((4, len(columns))))


def unlike_patients(columns: Sequence[Array], patients: ByPatient) -> Array:
    """For each two columns, the patients in whom they differ, up to a number that is plenty."""
    counts = np.zeros((len(columns), len(columns)))
    for (i, a), (j, b) in combinations(enumerate(columns), 2):
        differing = int(np.count_nonzero(a[: 2 * _PLENTY] != b[: 2 * _PLENTY]))
        if differing < _PLENTY or patients.repeats:
            differing = patients.count(a != b)
        counts[i, j] = counts[j, i] = min(differing, _PLENTY)
    return counts


def central_sums(sums: Array, n: float) -> tuple[Array, Array]:
    """The sums of squares about the mean, and the most that those of fourth powers can be."""
    first, second, third, fourth = sums.reshape(4, -1)
    mean = first / n
    central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * n * mean**4
    rounding = 1e-14 * fourth + n * 2.0**-128
    return second - n * mean**2, central + rounding


def independence(X: Array, usable: Mask) -> Array | None:
    """How far each usable column stands apart from the others here; None for too small a site.

    A blend of columns can pick out a patient only if it is next to nothing for all other patients,
    at every site. For each column this gives:
    1. its sum of squares, without its most extreme row;
    2. the part of its sum of squares that the other columns do not explain;
    3. the most that a single row adds to that part, and
    4. the square of that.
    """
    n, p = X.shape
    used = np.flatnonzero(usable & (X.max(axis=0) > X.min(axis=0)))
    if n < max(_FEWEST_ROWS, 2 * len(used) + 2):
        return None
    mean = X.mean(axis=0)[used]

    def products_of(rows: slice) -> Array:
        centred = X[rows, used] - mean
        return centred.T @ centred

    products = sum(map_blocks(products_of, n, p), np.zeros((len(used), len(used))))
    squares = np.diag(products)
    norms = np.sqrt(squares)
    C = np.linalg.inv(products / np.outer(norms, norms) + _RIDGE * np.eye(len(used)))

    def extremes_of(rows: slice) -> tuple[Array, Array]:
        Z = (X[rows, used] - mean) / norms
        U = Z @ C
        room = np.maximum(1 - 1 / n - (U * Z).sum(axis=1), _RIDGE / 10)  # one less the leverage
        return (Z * Z).max(axis=0), (U * U / room[:, None]).max(axis=0)

    extreme, pull = np.max(map_blocks(extremes_of, n, p), axis=0)
    unexplained = 1 / np.diag(C)
    without_row = 1 / (np.diag(C) + pull)
    shares = np.maximum(1 - extreme * n / (n - 1), 0), unexplained, unexplained - without_row
    found = np.zeros((4, p))
    found[:3, used] = np.array(shares) * squares / UNIT**2
    found[3] = found[2] ** 2
    return found

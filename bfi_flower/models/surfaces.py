"""Helpers for `Likelihood.surface`, which gives the derivatives at many points in one call."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from bfi_flower.models.linalg import Array, gram
from bfi_flower.models.row_sums import sum_in_threads
from bfi_flower.models.triangles import upper

_BLOCK_CELLS = 60_000  # rows times points: the arrays of a block stay in cache
_THREADED_BLOCKS = 32


def blocks(rows: int, width: int) -> list[slice]:
    """Runs of rows, for work that takes `width` numbers a row."""
    size = max(128, _BLOCK_CELLS // width)
    return [slice(first, first + size) for first in range(0, rows, size)]


def summed(work: Callable[[Sequence[slice]], tuple[Any, ...]], rows: int, width: int) -> Any:
    """Add up the tuples that `work` gives for shares of the `blocks`, on all cores if many."""
    runs = blocks(rows, width)
    return work(runs) if len(runs) < _THREADED_BLOCKS else sum_in_threads(work, runs)


@runtime_checkable
class Averaging(Protocol):
    """A surface that can average its derivatives over a normal distribution without any points."""

    def averaged(self, mean: Array, root: Array) -> tuple[Array, Array, Array, Array]:
        """The mean value and first three derivatives in z, at θ = mean + root z for normal z."""


def cubes(columns: Array, weights: Array) -> Array:
    """Σ w x ⊗ x ⊗ x over the `columns` x, but only the entries whose indices do not fall.

    It works in single precision, which is ample for a third derivative in well-scaled columns.
    """
    d, weighted = len(columns), (columns * weights).astype(np.float32)
    rising, columns = np.zeros((d, d, d)), columns.astype(np.float32)
    for j in range(d):
        if 2 * j < d:  # the shorter side is the one to multiply by row j
            rising[: j + 1, j, j:] = (columns[: j + 1] * weighted[j]) @ columns[j:].T
        else:
            rising[: j + 1, j, j:] = columns[: j + 1] @ (columns[j:] * weighted[j]).T
    return rising


def symmetric_cube(rising: Array) -> Array:
    """Fill in the other entries of what `cubes` gave."""
    return rising[tuple(np.sort(np.indices(rising.shape), axis=0))]


def grams(X: Array, weights: Array) -> Array:
    """X' diag(w) X for each row w of `weights`, as its upper triangle; see `square`."""
    i, j, _ = upper(X.shape[1])
    if len(weights) == 1 and (weights >= 0).all():  # not worth the products of all pairs of columns
        return gram(X, weights[0])[None, i, j]
    columns = np.ascontiguousarray(X.T)
    return weights @ (columns[i] * columns[j]).T

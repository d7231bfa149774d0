"""Helpers for `Likelihood.surface`, which gives the derivatives at many points in one call."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import sum_in_threads
from bfi_flower.models.solver import Stack, Surface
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
class _Smoothing(Protocol):
    def smoothed(self, points: Array, basis: Array) -> Stack: ...


def with_linear_hessians(surface: Surface, z: Array) -> Surface:
    """For a caller that needs of the Hessians only their mean and their covariances with `z`.

    z has a row for each point, and columns with mean 0 and covariance I. A surface that is quicker
    so gives the Hessians' least-squares fit on z in their place, and any other stays as it is.
    """
    if not isinstance(surface, _Smoothing):
        return surface
    basis = np.column_stack([np.ones(len(z)), z]) / np.sqrt(len(z))
    return lambda points: surface.smoothed(points, basis)


def grams(X: Array, weights: Array) -> Array:
    """X' diag(w) X for each row w of `weights`, as its upper triangle; see `square`."""
    i, j, _ = upper(X.shape[1])
    if len(weights) == 1:  # not worth forming the products of all pairs of columns
        return ((X.T * weights) @ X)[None, i, j]
    columns = np.ascontiguousarray(X.T)
    return weights @ (columns[i] * columns[j]).T

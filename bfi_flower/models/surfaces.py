"""Helpers for `Likelihood.surface`, which gives the derivatives at many points in one call."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from bfi_flower.models.linalg import Array, Index

_BLOCK_CELLS = 60_000  # rows times points: the arrays of a block stay in cache


def blocks(rows: int, width: int) -> Iterator[slice]:
    """Runs of rows, for work that takes `width` numbers a row."""
    size = max(128, _BLOCK_CELLS // width)
    return (slice(first, first + size) for first in range(0, rows, size))


@cache
def _triangle(d: int) -> tuple[Index, Index, Index]:
    """The rows and columns of an upper triangle, and each entry's place in it."""
    i, j = np.triu_indices(d)
    place = np.empty((d, d), dtype=np.intp)
    place[i, j] = place[j, i] = np.arange(len(i))
    return i, j, place


def grams(X: Array, weights: Array) -> Array:
    """X' diag(w) X for each row w of `weights`, as its upper triangle; see `square`."""
    i, j, _ = _triangle(X.shape[1])
    if len(weights) == 1:  # not worth forming the products of all pairs of columns
        return ((X.T * weights) @ X)[None, i, j]
    columns = np.ascontiguousarray(X.T)
    return weights @ (columns[i] * columns[j]).T


def square(triangles: Array, d: int) -> Array:
    return triangles[:, _triangle(d)[2]]

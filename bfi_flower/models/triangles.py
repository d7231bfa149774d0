"""A symmetric matrix as its upper triangle, row by row, and back."""

from functools import cache

import numpy as np

from bfi_flower.models.linalg import Array, Index


@cache
def upper(d: int) -> tuple[Index, Index, Index]:
    """The rows and columns of an upper triangle, and each entry's place in it."""
    i, j = np.triu_indices(d)
    place = np.empty((d, d), dtype=np.intp)
    place[i, j] = place[j, i] = np.arange(len(i))
    return i, j, place


def triangle(matrix: Array) -> Array:
    return matrix[upper(len(matrix))[:2]]


def square(triangles: Array, d: int) -> Array:
    """The d by d matrix of a triangle, or of each in a stack."""
    return triangles[..., upper(d)[2]]

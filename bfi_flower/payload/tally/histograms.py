"""How often each value of a number occurs, counted by a hash of the value.

Values that share a bucket count as one. That can make a column seem to have fewer values, or
fewer rows off its commonest one, but never more. A second hash keeps a rare value from hiding.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from bfi_flower.models.linalg import Array, Index

HASHES, BUCKETS = 2, 61
WIDTH = HASHES * BUCKETS
_MULTIPLIERS = np.array([0x9E3779B97F4A7C15, 0xD1B54A32D192ED03], dtype=np.uint64)


def buckets(x: Array) -> Index:
    """Each row's bucket under each hash. Whole numbers less than 61 apart never share the first."""
    with np.errstate(over="ignore"):  # single precision, so that 0.1 is the same in every export
        bits = (x + 0.0).astype(np.float32).view(np.uint32).astype(np.uint64)
    mixed = (bits * _MULTIPLIERS[:, None]) >> np.uint64(40)
    found = mixed.astype(np.intp)
    whole = (x == np.floor(x)) & (np.abs(x) < 2**24)
    found[0, whole] = x[whole]
    return found % BUCKETS


def cells(classes: Sequence[np.ndarray], sizes: Sequence[int], n: int) -> Index:
    """Each row's cell in the table of these columns."""
    cell = np.zeros(n, dtype=np.intp)
    for of_row, size in zip(classes, sizes, strict=True):
        cell = cell * size + of_row
    return cell


def histogram(hashed: Index, cell: Index, sizes: Sequence[int]) -> Array:
    """The counts by cell, hash and bucket, flat."""
    places = cell * WIDTH + np.arange(HASHES)[:, None] * BUCKETS + hashed
    return np.bincount(places.ravel(), minlength=prod(sizes) * WIDTH).astype(float)


def distinct(counts: Array) -> Index:
    """For each cell, at least how many values there are."""
    return (counts.reshape(-1, HASHES, BUCKETS) > 0).sum(axis=2).max(axis=1)


def exposed(counts: Array, resolved: int) -> Array:
    """The counts that sums expose, if they can tell `resolved` values apart.

    Those are each cell's rows, its rows off the commonest value, and, where it has that few
    values, the rows of each.
    """
    by_cell = counts.reshape(-1, HASHES, BUCKETS)
    rows = by_cell[:, 0].sum(axis=1)
    off_commonest = rows - by_cell.max(axis=2).min(axis=1)
    few_valued = by_cell[distinct(counts) <= resolved]
    return np.concatenate([rows, off_commonest, few_valued.ravel()])

"""Detects duplicated rows in a table without ids, and tells them from rows equal by chance."""

from collections.abc import Iterable, Mapping

import numpy as np

from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.row_sums import map_blocks

_ODD = np.uint64(0x9E3779B97F4A7C15)
_SAMPLE = 100_000
_HASHED_WIDTH = 16  # blocks as for this many columns keep their hashes in the nearest cache
_UNLIKELY = 20  # so many coincidences, each at even odds or worse, do not happen


def row_hashes(columns: Iterable[Array]) -> np.ndarray:
    hashes = np.zeros(1, dtype=np.uint64)
    for column in columns:
        hashes = hashes ^ np.asarray(column, dtype=float).view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= _ODD
    return hashes


def repeated_share(values: Mapping[str, Array], outcome: str) -> float:
    """The share of rows that are copies, or 0 where chance explains the equal rows."""
    columns = list(values.values())
    half, odd = divmod(len(values[outcome]), 2)
    if half < 3:
        return 0.0
    pasted = not odd and all(x[0] == x[half] for x in columns)
    pasted = pasted and all(np.array_equal(x[:half], x[half:]) for x in columns)
    if pasted and is_irregular(values[outcome][:half]):
        return 0.5
    picked = _sampled(columns)
    columns = [x[picked] for x in columns]
    if _all_differ(columns[-1]) or _all_differ(hashes := row_hashes(columns)):
        return 0.0
    _, first, times = np.unique(hashes, return_index=True, return_counts=True)
    copies = int(times.sum()) - len(times)
    if not copies or len(times) < 3:
        return 0.0
    all_repeat = len(times) >= _UNLIKELY and np.gcd.reduce(times) > 1
    twice = np.count_nonzero(times == 2)
    pairs_only = twice >= 3 and twice > 5 * np.count_nonzero(times > 2)
    if all_repeat or (pairs_only and twice > 2 + 10 * _by_chance([x[first] for x in columns])):
        return copies / int(times.sum())
    return 0.0


def is_irregular(outcome: Array) -> bool:
    """Whether this sequence of outcomes is too varied to occur twice by chance."""
    changes = np.flatnonzero(np.diff(outcome[:_SAMPLE]))
    if len(np.unique(outcome[:_SAMPLE])) >= _UNLIKELY / 2:
        return True
    return len(changes) >= _UNLIKELY / 2 and len(np.unique(np.diff(changes))) > 2


def _sampled(columns: list[Array]) -> slice | Index:
    """Choose a sample of a large table's rows by a hash of their values.

    A row and its copy are thus chosen together. The sample is empty if the hashed values already
    tell all its rows apart.
    """
    count = len(columns[0])
    if count <= 2 * _SAMPLE:
        return slice(None)
    finest = sorted(columns, key=lambda x: len(np.unique(x[:: count // 1000])))[-3:]
    limit = np.uint64(2**64 // count * _SAMPLE)

    def pick(rows: slice) -> tuple[Index, np.ndarray]:
        hashes = row_hashes(x[rows] for x in finest)
        picked = np.flatnonzero(hashes < limit)
        return picked + rows.start, hashes[picked]

    picked, hashes = map(np.concatenate, zip(*map_blocks(pick, count, _HASHED_WIDTH), strict=True))
    return slice(0) if _all_differ(hashes) else picked


def _all_differ(values: np.ndarray) -> bool:
    ordered = np.sort(values)
    return bool((ordered[1:] > ordered[:-1]).all())


def _by_chance(columns: list[Array]) -> float:
    """Return how many equal pairs of rows to expect, if the columns were independent.

    The column with the second fewest ties is left out, in case it is derived from the column with
    the fewest.
    """
    pairs = len(columns[0]) * (len(columns[0]) - 1) / 2
    ties = (np.unique(x, return_counts=True)[1] for x in columns)
    chances = sorted(min(1.0, ((t * (t - 1) / 2).sum() + 0.1) / pairs) for t in ties)
    return float(pairs * chances[0] * np.prod(chances[2:]))

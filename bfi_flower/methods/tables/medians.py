"""The numbers that a site sends for a median: counts on a public grid of values.

Before they are released, the site or the trustee merges the sparse points of the grid, so that each
count is zero or at least `min_cell`, and the lowest and highest values are hidden.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bfi_flower.methods.tables.columns import Described, value_gates
from bfi_flower.models.linalg import Array, Index
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.value_grid import COUNTS, GAPS, OFF_GRID, nearest, value_grid
from bfi_flower.study.plan_columns import group_count, split_by
from bfi_flower.study.plan_tables import Table
from bfi_flower.study.study import Study


def median_fields(study: Study, table: Table) -> Iterator[Field]:
    name, groups, by = table.column, group_count(study), split_by(study)
    points = len(value_grid(study.column(name)))
    field = partial(Field, block=table.block, whole=True)
    meaning = (
        f"the patients{by} whose {name} is nearest to each of {points} round values, merged until "
        "each count is 0 or at least min_cell"
    )
    yield field(COUNTS, meaning, width=groups * points, protect=partial(_merged, groups))
    yield field(GAPS, f"the patients{by} who lack {name}", width=groups)
    meaning = f"whether at least min_cell values of {name} lie between those round values"
    yield field(OFF_GRID, meaning, protect=_as_flag)
    yield from value_gates(study, table)


def median_numbers(study: Study, table: Table, found: Described) -> Numbers:
    grid, groups = value_grid(study.column(table.column)), group_count(study)
    point = nearest(grid, found.x)
    is_off = ~np.isclose(found.x, grid[point], rtol=1e-6, atol=0)
    return {
        COUNTS: np.bincount(found.at * len(grid) + point, None, groups * len(grid)).astype(float),
        GAPS: found.absent[:groups].astype(float),
        OFF_GRID: np.array([float(is_off.sum())]),
        **found.value_gates(),
    }


def _as_flag(count: Array, min_cell: int) -> Array:
    return (count >= min_cell).astype(float)


def _merged(groups: int, table: Array, min_cell: int) -> Array:
    by_group = np.round(table).astype(np.intp).reshape(groups, -1)
    return np.concatenate([merge_sparse_values(x, min_cell) for x in by_group]).astype(float)


def merge_sparse_values(counts: Index, fewest: int) -> Index:
    """Return a group's counts, with none from 1 to `fewest` - 1 unless the group is so small.

    The lowest `fewest` patients are all counted at the highest of their points, and likewise the
    highest. Between two full points the others are taken `fewest` at a time, and counted at their
    mean position. If there are too few for that, each joins the nearer of the two.

    >>> merge_sparse_values(np.array([1, 0, 4, 1, 0, 1, 0, 1, 5, 0, 1]), 3).tolist()
    [0, 0, 5, 0, 0, 3, 0, 0, 6, 0, 0]
    """
    n, so_far, positions = counts.sum(), np.cumsum(counts), np.arange(len(counts))
    if n < 2 * fewest:
        return n * (positions == np.round(counts @ positions / max(n, 1)))
    lowest, highest = np.searchsorted(so_far, [fewest, n - fewest + 1])
    counts = np.bincount(positions.clip(lowest, highest), counts, len(counts)).astype(np.intp)
    full = np.flatnonzero(counts >= fewest)
    merged = counts * (counts >= fewest)
    sparse = np.repeat(positions, counts - merged)
    stretch = np.searchsorted(full, sparse)
    for k in np.unique(stretch):
        patients, hosts = sparse[stretch == k], full[k - 1 : k + 1]
        if len(patients) < fewest:
            np.add.at(merged, hosts[np.abs(patients[:, None] - hosts).argmin(axis=1)], 1)
            continue
        ends = np.linspace(0, len(patients), len(patients) // fewest + 1).round().astype(np.intp)
        for each in np.split(patients, ends[1:-1]):
            merged[round(each.mean())] += len(each)
    return merged

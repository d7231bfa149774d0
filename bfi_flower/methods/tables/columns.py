"""The numbers that a site sends for a column of Table 1 or an outcome: counts, sums or a median.

A median is sent as counts on a public grid of values. Before they are released, the site or the
trustee merges the sparse points of the grid, so that each count is zero or at least `min_cell`, and
the lowest and highest values are hidden.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bfi_flower.methods.tables.related import related_fields, related_numbers
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array, Index
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.merger import merger_of
from bfi_flower.payload.tally import few_values
from bfi_flower.payload.value_grid import COUNTS, GAPS, OFF_GRID, nearest, value_grid
from bfi_flower.study.plan_columns import arms, group_count, split_by
from bfi_flower.study.plan_tables import Kind, Table
from bfi_flower.study.study import Study
from bfi_flower.tables.cohort import Cohort

_VALUES_RESOLVED = 3  # by a count, a sum and a sum of squares


def group_of(study: Study, cohort: Cohort) -> Index:
    """For each row, its patient's level of `by`. A last group is for those without one."""
    if not study.describe.by:
        return np.zeros(cohort.size, dtype=np.intp)
    return np.nan_to_num(cohort.described(study.describe.by), nan=len(arms(study))).astype(np.intp)


def level_count(study: Study, table: Table) -> int:
    """Return how many levels a table counts, or 0 for a number. An event has two."""
    if table.kind is Kind.FLOW:
        return 0
    levels = study.column(table.column).levels
    return len(levels) if levels else 2 * (table.kind in (Kind.OUTCOME, Kind.LIFE))


class Described:
    """A table's column at one site, with one value for each patient of the `cohort`."""

    def __init__(self, study: Study, table: Table, cohort: Cohort) -> None:
        self.study, self.name, self.cohort = study, table.column, cohort
        self.column, self.groups = study.column(self.name), len(arms(study)) + 1
        self.once = by_patient(cohort.values).first()
        self.group, x = group_of(study, cohort)[self.once], cohort.described(self.name)[self.once]
        self.known = ~np.isnan(x)
        self.at, self.x = self.group[self.known], x[self.known]  # of those who have a value
        self.absent = np.bincount(self.group[~self.known], minlength=self.groups)

    def group_gates(self) -> Numbers:
        is_coded = ~self.known & self.cohort.coded(self.name, self.column)[self.once]
        sizes = [np.bincount(k, None, self.groups) for k in (self.group, self.group[is_coded])]
        related = related_numbers(
            self.study, self.name, self.cohort, self.once, self.group, self.groups
        )
        return {"groups": np.array(sizes), **related}

    def value_gates(self) -> Numbers:
        residues, most = few_values.residues(self.x), _most_values(self.study)
        values = few_values.checksums(residues, self.at, self.groups, most)
        return {"values": values, **self.group_gates()}


def column_fields(study: Study, table: Table) -> Iterator[Field]:
    name, by, groups = table.column, split_by(study), len(arms(study)) + 1
    field = partial(Field, block=table.block, whole=True)
    if not (levels := level_count(study, table)):
        meaning = f"the number, gaps, sum and sum of squares of {name}{by}"
        yield field("sums", meaning, width=4 * groups, whole=False)
        yield from value_gates(study, table)
        return
    meaning = f"the patients at each level of {name}{by}, and those without one"
    if table.kind is Kind.OUTCOME:
        meaning = f"the patients with and without the outcome {name}{by}, and those who lack it"
    yield field("counts", meaning, width=groups * (levels + 1))
    yield field("cells", f"a level of {name}{by}", width=groups * levels, gate=True)
    yield from _group_gates(study, table)


def value_gates(study: Study, table: Table) -> Iterator[Field]:
    """Yield the gates of a number: for its rare values if it has only a few, and for its groups."""
    most, meaning = _most_values(study), f"a value of {table.column}{split_by(study)}"
    exposed = partial(few_values.exposed, most=most, resolved=_VALUES_RESOLVED)
    width = (len(arms(study)) + 1) * few_values.width(most)
    yield Field(
        "values", meaning, width=width, block=table.block, gate=True, exposed=exposed, whole=True
    )
    yield from _group_gates(study, table)


def _group_gates(study: Study, table: Table) -> Iterator[Field]:
    groups, meaning = len(arms(study)) + 1, f"a group{split_by(study)}, or a code for missing"
    yield Field("groups", meaning, width=2 * groups, block=table.block, gate=True, whole=True)
    yield from related_fields(study, table.column, groups, table.block)


def _most_values(study: Study) -> int:
    """Enough to count the patients off the commonest value, up to any `min_cell` in use."""
    return max(_VALUES_RESOLVED, merger_of(study).largest_min_cell)


def column_numbers(study: Study, table: Table, found: Described) -> Numbers:
    at, x, groups = found.at, found.x, found.groups
    if levels := level_count(study, table):
        cells = np.bincount(at * levels + x.astype(np.intp), minlength=groups * levels)
        counts = np.column_stack([cells.reshape(-1, levels), found.absent])
        return {"counts": counts, "cells": cells, **found.group_gates()}
    n, first, second = (np.bincount(at, (x - found.column.center) ** k, groups) for k in range(3))
    return {"sums": np.array([n, found.absent, first, second]), **found.value_gates()}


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

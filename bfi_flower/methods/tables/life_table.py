"""The numbers that a site sends for the life table: counts on a public grid of times."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bfi_flower.methods.tables.columns import group_of
from bfi_flower.methods.tables.sparse_times import merge_sparse_times
from bfi_flower.models.by_patient import ByPatient, by_patient
from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.time_grid import BY_INTERVAL, EIGHTHS, ON_GRID, TimeGrid
from bfi_flower.study.plan_columns import arms, split_by
from bfi_flower.study.plan_tables import Table
from bfi_flower.study.study import Study
from bfi_flower.tables.cohort import Cohort


def life_table_fields(study: Study, table: Table) -> Iterator[Field]:
    grid, field = TimeGrid(study), partial(Field, block=table.block, whole=True)
    times, by = study.describe.times, split_by(study)
    kind = " of each cause" if grid.causes > 1 else ""
    meaning = (
        f"the patients, entries, events{kind} and censorings{by} in {grid.cells - 2} short "
        f"intervals up to the time {times[-1]:g}, merged until each count is 0 or at least min_cell"
    )
    merge = partial(merge_sparse_times, grid)
    yield field(ON_GRID, meaning, width=grid.groups * grid.width, protect=merge, since=3)
    totals = f"the patients with and without an event{kind}{by}"
    yield field("totals", totals, width=(grid.causes + 1) * grid.groups, gate=True, since=3)

    width = 3 * (len(arms(study)) + 1) * (len(times) + 1)
    yield field(BY_INTERVAL, "the entries, events and censorings", width=width, until=2)
    yield field("cells", "an interval of the life table", width=width, gate=True, until=2)


class _Spells(NamedTuple):
    """Unbroken stretches of follow-up. A patient has one, unless their rows leave a gap."""

    start: Array
    stop: Array
    status: Index  # 0 for censored, or else the number of the cause
    group: Index


def life_table_numbers(study: Study, cohort: Cohort) -> Numbers:
    """`cohort` holds only the patients who have a time and a status."""
    grid, values, group = TimeGrid(study), cohort.values, group_of(study, cohort)
    *entry, stop = (values[name] for name in grid.model.times)
    start = entry[0] if entry else np.zeros(len(stop))
    status = values[grid.model.outcome].astype(np.intp)
    patients, spells = by_patient(values), _Spells(start, stop, status, group)
    if patients.repeats:
        spells = _until_first_event(grid, patients, spells)
    sizes = np.bincount(group[patients.first(start)], minlength=grid.groups)
    event_times = np.sort(spells.stop[spells.status > 0])

    table = np.zeros((grid.groups, grid.width))
    for k, numbers in enumerate(table):
        counts = grid.counts(numbers)
        start, stop, status, _ = _Spells._make(x[spells.group == k] for x in spells)
        counts.patients[:] = sizes[k]
        for cause, events in enumerate(counts.by_cause, 1):
            events[:] = np.bincount(grid.locate(stop[status == cause])[0], minlength=grid.cells)
        counts.censored[:] = _by_cell(grid, stop[status == 0], event_times)
        if entry:
            counts.entered[:] = _by_cell(grid, start[start > 0], event_times)
    totals = np.array([grid.counts(numbers).by_cause.sum(axis=1) for numbers in table]).T
    return {ON_GRID: table.ravel(), "totals": np.append(totals, sizes - totals.sum(axis=0))}


def _until_first_event(grid: TimeGrid, patients: ByPatient, rows: _Spells) -> _Spells:
    """Each patient's rows up to their first event, joined where one begins as another ends.

    Spells that end in the same cell are joined too, so that no patient can fill a cell alone.
    """
    first_event = -patients.largest(np.where(rows.status > 0, -rows.stop, -np.inf))
    order = np.lexsort([rows.start, patients.index])
    order = order[(rows.stop <= patients.to_rows(first_event))[order]]
    spells, patient = _Spells._make(x[order] for x in rows), patients.index[order]
    spells, patient = _joined(spells, patient, spells.start[1:] == spells.stop[:-1])
    return _joined(spells, patient, np.diff(grid.locate(spells.stop)[0]) == 0)[0]


def _joined(spells: _Spells, patient: Index, continues: Mask) -> tuple[_Spells, Index]:
    """`continues` tells for each spell but the first whether it may join the one before it."""
    breaks = (np.diff(patient) != 0) | ~continues
    first, last = np.append(True, breaks), np.append(breaks, True)
    start, stop, status, group = spells
    return _Spells(start[first], stop[last], status[last], group[first]), patient[first]


def _by_cell(grid: TimeGrid, time: Array, event_times: Array) -> Array:
    """How many of these times each cell holds, and the sum of their places in it.

    A place is the share of the cell's events that come no later. It is taken from the time, unless
    events are heaped on that very time, as on the day of a visit: then they are counted.
    """
    cell, passed = grid.locate(time)
    so_far = np.searchsorted(event_times, time, "right")
    heaped = so_far - np.searchsorted(event_times, time) > 1
    bounds = np.searchsorted(event_times, [-np.inf, *grid.ends, np.inf], "right")
    passed[heaped] = (so_far - bounds[cell])[heaped] / np.diff(bounds)[cell[heaped]]
    places = np.round(EIGHTHS * passed) * (cell < grid.cells - 1)
    return np.array([np.bincount(cell, weights, grid.cells) for weights in (None, places)])

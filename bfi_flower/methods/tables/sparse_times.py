"""Merging the life table's sparse cells, so that no single patient's time can be read from it.

A site does this to its own counts, or the trustee to their sum. Afterwards each cell of each group
holds no events or at least `min_cell`, and likewise censorings and late entries. Competing causes
are merged each by itself. Nothing else is released, so no difference between groups or causes can
show less.

1. An interval of the study with fewer than `min_cell` patients is merged with its neighbour. An
   empty one is merged too: otherwise two times around one patient's would confirm it. For
   trial tables, an interval is then halved as long as both halves keep `min_cell` patients.
2. Within a merged interval, the patients of the sparse cells are taken `min_cell` at a time, and
   counted at their mean time. If there are too few for that, they join the nearest full cell.
   A mean of theirs and a heap's, as at the end of follow-up, would give their own times back.
3. A rounded factor for each merged interval undoes what that did to the curve up to its end.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.payload.time_grid import EIGHTHS, EVENT, Counts, TimeGrid

_ROUNDING = 0.1  # of the correction, in standard errors
_LONG = 16  # an interval of so many cells is split at a quarter, if it cannot be in the middle
_Both = tuple[Counts, Counts]  # before the merging, and after


def merge_sparse_times(grid: TimeGrid, table: Array, min_cell: int) -> Array:
    true = np.round(table).reshape(grid.groups, grid.width)
    merged = true.copy()
    kept = [_merge_group(grid, grid.counts(numbers), min_cell) for numbers in merged]
    of_all = grid.counts(true.sum(axis=0)), grid.counts(merged.sum(axis=0))
    for before, after, times in zip(true, merged, kept, strict=True):
        own = grid.counts(before), grid.counts(after)
        for cause, effective in enumerate(own[1].effective):
            effective[:] = [_effective(grid, cause, own, x, times[cause]) for x in (own, of_all)]
    return merged.ravel()


def _merge_group(grid: TimeGrid, counts: Counts, fewest: int) -> Mask:
    """In place. For each cause, it returns the grid's times at which its hazard can be told."""
    for pair in (counts.censored, counts.entered):
        if pair.size:
            pair[:] = _merged(grid, pair, _kept_times(grid, pair[0], fewest), fewest)
    variance = np.ceil((fewest**2 - 1) / 9)  # of the patients moved across any one time
    counts.blur[:] = variance * (counts.patients > 0)
    by_cause = np.array([_kept_times(grid, events, fewest) for events in counts.by_cause])
    for cause, (events, kept) in enumerate(zip(counts.by_cause.copy(), by_cause, strict=True)):
        counts.by_cause[cause] = _merged(grid, np.array([events, events]), kept, fewest)[0]
        kept[-1] = events[:-1].sum() >= fewest  # step 3 makes up for those brought in from after it
        if events.any():
            counts.postponed[cause] = 0 if kept[-1] else fewest // 2
            counts.doubt[cause] = variance * ~kept
    return by_cause


@np.errstate(invalid="ignore", divide="ignore")
def _effective(grid: TimeGrid, cause: int, own: _Both, curve: _Both, kept: Mask) -> Array:
    """By interval, what a group's merged events of a cause must count for in a curve.

    They rest on one rounded number for each merged interval. So they tell no more than the
    survival that the table is to show.
    """

    def parts(group: Counts, everyone: Counts) -> Array:
        """The curve's steps for the cause, and the group's part in them and in their variance."""
        steps = grid.steps(everyone.events, everyone.exposed() + elsewhere)
        of_each = steps / np.maximum(everyone.events, 1)
        whole = of_each[0] * everyone.by_cause[cause]
        return grid.by_interval(np.array([whole, *of_each * group.by_cause[cause]]))

    def by_span(x: Array) -> Array:
        span: Index = np.cumsum(kept) - kept
        return np.bincount(span, x).astype(float)[span]

    elsewhere = grid.merger.at_risk_elsewhere(curve[1].exposed())
    (_, true, _), (whole, merged, variance) = map(parts, own, curve)
    step = _ROUNDING * np.sqrt(by_span(variance))
    excess = step * np.round(by_span(true - merged) / step) / by_span(merged)
    events, all_events = (grid.by_interval(each[1].by_cause[cause]) for each in (own, curve))
    effective = np.nan_to_num(events + excess * all_events * merged / whole, posinf=0)
    return np.round(EVENT * np.maximum(effective, 0))


def _kept_times(grid: TimeGrid, counts: Array, fewest: int) -> Mask:
    """The grid's times across which no patient is moved.

    Among the study's own, a sparse interval joins the next, and those at the end join the last full
    one. What follows the last time is an interval too, which may be empty since it has no end.
    """
    so_far, asked = np.cumsum(counts)[grid.closing], np.flatnonzero(grid.is_asked)
    kept = np.zeros(len(grid.times), dtype=bool)
    kept[asked] = np.diff(so_far[asked], prepend=0) >= fewest
    if kept.any():
        kept[np.flatnonzero(kept)[-1]] = False
    kept[-1] = counts[:-1].sum() >= fewest and not 0 < counts[-1] < fewest
    if not grid.is_asked.all():
        bounds = [-1, *np.flatnonzero(kept[:-1]), len(kept) - 1]
        for start, end in pairwise(bounds):
            kept[list(_halvings(np.append(so_far, 0), start, end, fewest))] = True
    return kept


def _halvings(so_far: Array, start: int, end: int, fewest: int) -> Iterator[int]:
    """Yield the times that split an interval, again and again, into parts of `fewest` patients.

    `so_far` counts the patients up to each time, and ends with a 0 for the `start` -1. Only the
    middle is tried, and in a long interval its quarters. The earliest time that would do is never
    sought, since that is one patient's.
    """
    length = end - start
    quarters = [length // 4, length - length // 4] if length >= _LONG else []
    for time in (start + step for step in (length // 2, *quarters) if step):
        if min(so_far[time] - so_far[start], so_far[end] - so_far[time]) >= fewest:
            yield time
            yield from _halvings(so_far, start, time, fewest)
            yield from _halvings(so_far, time, end, fewest)
            return


def _merged(grid: TimeGrid, pair: Array, kept: Mask, fewest: int) -> Array:
    """`pair` holds each cell's patients, and the sum of their places in it."""
    counts, places = pair
    full = counts >= fewest
    place = np.divide(places, counts, out=np.zeros(grid.cells), where=full).round()
    merged = np.array([counts * full, counts * place])
    middles = grid.middles
    for span in np.split(np.arange(grid.cells), grid.closing[kept] + 1):
        sparse: Index = span[~full[span] & (counts[span] > 0)]
        patients = np.repeat(sparse, counts[sparse].astype(int))
        if len(patients) >= fewest:
            size = np.diff(np.linspace(0, len(patients), len(patients) // fewest + 1).round())
            means = np.add.reduceat(middles[patients], (np.cumsum(size) - size).astype(int)) / size
            cell, passed = grid.locate(means)
            passed = np.select([cell < span[0], cell > span[-1]], [0.5, 1], passed)
            cell = np.clip(cell, span[0], span[-1])
            np.add.at(merged[0], cell, size)
            np.add.at(merged[1], cell, size * np.round(EIGHTHS * passed))
        elif len(hosts := span[full[span]]):
            cell = hosts[np.abs(middles[hosts] - middles[patients, None]).argmin(axis=1)]
            np.add.at(merged[0], cell, 1)
            np.add.at(merged[1], cell, place[cell])
        # Otherwise there are too few in all. The table's gate allows that only for late entries,
        # who then count as present from the start.
    return merged

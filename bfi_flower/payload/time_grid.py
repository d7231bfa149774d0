"""The public grid of times on which the life table is counted, and the layout of its counts.

The study alone fixes both. Stored payloads and results depend on every detail.
"""

from functools import cached_property
from math import frexp, prod
from typing import NamedTuple

import numpy as np

from bfi_flower.models.linalg import Array, Index
from bfi_flower.payload.merger import merger_of
from bfi_flower.study.plan_checks import has_trial_tables, life_table_source
from bfi_flower.study.plan_columns import group_count
from bfi_flower.study.study import Study

EIGHTHS = 8  # a place within a cell is counted in these
EVENT = 256  # an effective event is counted in so many parts
ON_GRID, BY_INTERVAL = "counts by time", "counts"  # the name of the field, and that in format 2


class Counts(NamedTuple):
    """The counts of one group of patients. Those of several groups or sites add up.

    `blur`, `doubt`, `postponed` and `effective` tell what the merging of sparse cells has done.
    `doubt` to `by_cause` have a row for each competing cause, or just one row.
    """

    patients: Array
    blur: Array  # the variance that merging adds to a number at risk
    doubt: Array  # for each of the study's times, the variance that it adds to the events so far
    postponed: Array  # about how many events up to the last time are counted after it
    effective: Array  # by interval, what its events count for: in the group's curve, and in all's
    by_cause: Array  # the events by cell, as the following are
    censored: Array  # two rows: their number, and the sum of their places in the cell
    entered: Array  # likewise, for late entries. It has no rows where the model has no start

    @property
    def events(self) -> Array:
        """By cell, the events of any cause."""
        return self.by_cause.sum(axis=0)

    def exposed(self) -> Array:
        """By cell, the patients at risk. Who enters or leaves in it counts for a part of it."""
        count, places = self.censored - (self.entered if self.entered.size else 0)
        leaving_later = np.cumsum((self.events + count)[::-1])[::-1]
        return np.maximum(leaving_later - count + places / EIGHTHS, self.events)


def hazard_and_variance(events: Array, exposed: Array) -> Array:
    """By cell, the steps of -log survival and of Greenwood's sum. Both are kept finite."""
    left = np.maximum(exposed - events, 0.5)
    return np.array([np.log1p(events / left), events / (left + events) / left])


class TimeGrid:
    """Cells that end at the study's times, and at round times up to the last of them.

    A cell includes its end. The first holds the time 0 alone, and the last all that follows the
    study's last time. The round times are 64 to 128 multiples of a power of two, so that whole
    days fall on them where possible, and a few more near 0, where a hazard can be steep. With
    late entry they stand four times as close.

    `times` are those at which the curve may be told exactly: the study's own, or for trial tables
    the end of every cell. An interval lies between two of them.
    """

    def __init__(self, study: Study) -> None:
        source = life_table_source(study, study.further)
        assert source
        self.model, self.asked = source.model, np.array(study.describe.times)
        self.merger = merger_of(study)
        self.causes = max(len(self.model.causes), 1)
        self.groups = group_count(study)
        self.times = self.ends[1:] if has_trial_tables(study) else self.asked
        self.is_asked = np.isin(self.times, self.asked)

    @cached_property
    def _round_times(self) -> Array:
        bits = 7 if len(self.model.times) == 1 else 9  # with late entry, few are at risk at first
        step = 2.0 ** (frexp(self.asked[-1])[1] - bits)
        near_zero = np.outer(2.0 ** -np.arange(1, 7), [4, 5, 6, 7]).ravel()
        round_times = step * np.append(near_zero, np.arange(2**bits))
        return np.union1d(round_times[round_times < self.asked[-1]], self.asked[-1:])

    @cached_property
    def ends(self) -> Array:
        """Where each cell but the last ends."""
        return np.union1d(self._round_times, self.asked)

    @cached_property
    def middles(self) -> Array:
        """For each cell, halfway between the round times around it, whatever the study's are."""
        after = np.searchsorted(self._round_times, self.ends)
        halfway = (self._round_times[after] + self._round_times[np.maximum(after - 1, 0)]) / 2
        return np.append(halfway, self.ends[-1])

    @cached_property
    def starts(self) -> Array:
        return np.append(0.0, self.ends[:-1])

    @cached_property
    def closing(self) -> Index:
        """For each of the `times`, the cell that ends with it."""
        return np.searchsorted(self.ends, self.times)

    @property
    def cells(self) -> int:
        return len(self.ends) + 1

    @property
    def width(self) -> int:
        """How many numbers a group has."""
        of_a_cause = 1 + 3 * len(self.times) + self.cells
        return 2 + self.causes * of_a_cause + 2 * self.cells * len(self.model.times)

    def by_interval(self, x: Array) -> Array:
        """From numbers by cell to their sums in the study's intervals."""
        return np.add.reduceat(x[..., :-1], np.append(0, self.closing[:-1] + 1), axis=-1)

    @cached_property
    def intervals(self) -> Index:
        """For each cell, its interval of the study. The last cell goes with the last interval."""
        return np.searchsorted(self.closing[:-1], np.arange(self.cells))

    def steps(self, events: Array, exposed: Array) -> Array:
        """By cell, the steps of the curve that merging is corrected on, and of their variance.

        For a single cause that is the hazard. With several it is the fall in survival, since a
        cause's part of that is its incidence, in whatever order the causes came.
        """
        hazard, greenwood = hazard_and_variance(events, exposed)
        if self.causes == 1:
            return np.array([hazard, greenwood])
        chance = events / np.maximum(exposed, 1)
        before = np.append(1.0, np.cumprod(1 - chance)[:-1])
        return np.array([before * chance, (before * np.exp(-hazard)) ** 2 * greenwood])

    def locate(self, time: Array) -> tuple[Index, Array]:
        """Each time's cell, and the share of that cell which has passed by then."""
        cell = np.searchsorted(self.ends, time)
        inner = np.minimum(cell, len(self.ends) - 1)
        start, length = self.starts[inner], (self.ends - self.starts)[inner]
        passed = np.divide(time - start, length, out=np.ones(len(time)), where=length > 0)
        return cell, np.minimum(passed, 1)

    def counts(self, numbers: Array) -> Counts:
        """Names for the parts of a group's numbers. They are views, so they can be written to."""
        k, times, cells = self.causes, len(self.times), self.cells
        shapes = [(1,), (1,), (k, times), (k, 1), (k, 2, times), (k, cells), (2, cells)]
        *parts, entered = np.split(numbers, np.cumsum([prod(shape) for shape in shapes]))
        return Counts._make([*map(np.reshape, parts, shapes), entered.reshape(-1, cells)])

"""Running sums over the risk sets of a run of event times, for the likelihood of `partial.py`."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from bfi_flower.models.linalg import Array, Index, gram

_TRIANGLE, _BLOCK_ROWS, _WIDE = np.tri(16), 1024, 8  # for `accumulated`


@dataclass
class Layout:
    """A run of event times, with the rows that are at risk at any of them, in order of exit."""

    low: int  # the number of its first time, from which its own numbers count
    rows: Index
    X: Array
    weights: Array | float
    died: Array  # within the span
    observed: Array  # died, times the row's weight
    first: Index
    last: Index
    has_late_entry: bool
    tied: Index  # the places of the rows that Efron's rule takes out of their own risk set
    ties: Index  # by time: how many events
    time: Index  # by event j, as are f and mass
    f: Array
    mass: Array  # the mean weight of the events tied with it

    def by_time(self, x: Array) -> Array:
        """The sums of x, which has an entry for each event, over the events of each time."""
        return (
            x if len(x) == len(self.ties) else np.add.reduceat(x, np.cumsum(self.ties) - self.ties)
        )

    def _weighted_by_time(self, weights: Array, by_event: Array) -> Array:
        if by_event.shape[1] == 1:
            return self.by_time(weights * by_event[:, 0])[:, None]
        return sum_by(self.time, weights, by_event, len(self.ties))

    def shares(self, R: Array, risk: Array) -> Array:
        """For each event 1 / (R_j - f_j D_j), from R by time and the risk by row."""
        D = np.bincount(self.last[self.tied], risk[self.tied], len(R))
        return 1 / (R[self.time] - self.f * D[self.time])


@dataclass
class Span(Layout):
    """The same at some coefficients."""

    eta: Array  # less its largest value
    risk: Array  # exp η, times the row's weight
    share: Array  # by event

    def expected(self) -> Array:
        """Each row's expected number of events."""
        step = self.mass * self.share
        hazard = np.append(0.0, np.cumsum(self.by_time(step)))
        own = hazard[1:][self.last]
        if self.has_late_entry:
            own -= hazard[self.first]
        if len(self.tied):
            own -= self.died * self.by_time(self.f * step)[self.last]
        return self.risk * np.maximum(own, 0)

    def sums(self) -> Array:
        """For each time, the sum of risk times x over those at risk."""
        count = len(self.ties)
        sums = sum_by(count - 1 - self.last, self.risk, self.X, count)  # the last time first
        if self.has_late_entry:
            sums -= sum_by(count - self.first, self.risk, self.X, count + 1)[:-1]
        return accumulated(sums)[::-1]

    def means(self) -> Array:
        """For each event, the mean x of those at risk, weighted by their risk."""
        means = self.sums().take(self.time, axis=0)
        if len(self.tied):
            gone = self._tied_sums(np.arange(len(self.ties))).take(self.time, axis=0)
            gone *= self.f[:, None]
            means -= gone
        means *= self.share[:, None]
        return means

    def mean_products(self) -> Array:
        """Σ mass m m' over the events' `means` m, with one term for all events of a time.

        At one time, m is share (S - f D). So with the weights mass share², the events add up to
        one square at the mean f, and D D' times the sum of squares of f about that mean.
        """
        S, unit = self.sums(), self.share[np.cumsum(self.ties) - self.ties]
        weights = self.mass * (self.share / unit[self.time]) ** 2
        total, products = np.bincount(self.time, weights), np.zeros((S.shape[1],) * 2)
        if len(self.tied):
            times = np.flatnonzero(self.ties > 1)
            D = self._tied_sums(times)
            mean = np.bincount(self.time, weights * self.f) / total
            squares = np.bincount(self.time, weights * (self.f - mean[self.time]) ** 2)
            S[times] -= mean[times, None] * D
            products = gram(D * unit[times, None], squares[times].astype(float))
        S *= (unit * np.sqrt(total))[:, None]
        S = S[::-1]  # as it lies in memory
        return S.T @ S + products

    def _tied_sums(self, times: Index) -> Array:
        """D: the sum of risk times x over the tied events, at times that include all with ties."""
        ties, rows = self.ties[times], self.tied
        place = np.repeat(np.arange(len(times)), ties * (ties > 1))  # the rows are in order of exit
        return sum_by(place, self.risk[rows], self.X.take(rows, axis=0), len(times))

    def expected_sum(self, by_event: Array) -> Array:
        """For each row, the sum of `by_event`, weighted by the row's chance of being that event."""
        step = self.mass * self.share
        running = accumulated(self._weighted_by_time(step, by_event))
        sums = running.take(self.last, axis=0)
        if self.has_late_entry:
            sums -= np.pad(running, ((1, 0), (0, 0))).take(self.first, axis=0)
        if len(self.tied):
            gone = self._weighted_by_time(self.f * step, by_event)
            sums -= self.died[:, None] * gone.take(self.last, axis=0)
        sums *= self.risk[:, None]
        return sums

    def observed_sum(self, by_event: Array) -> Array:
        """For each row that died, the mean of `by_event` over the events tied with it."""
        means = self._weighted_by_time((1 / self.ties)[self.time], by_event)
        return self.observed[:, None] * means.take(self.last, axis=0)


def from_end(values: np.ndarray) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1]


def accumulated(rows: Array) -> Array:
    """The running sums of the rows, which may be overwritten.

    `np.cumsum` adds one number at a time. For many wide rows it takes half as long to give each
    short strip the total of those before it, and multiply it by a triangle of ones.
    """
    rows, width, strip = np.ascontiguousarray(rows), rows.shape[1], len(_TRIANGLE)
    done = 0
    while width >= _WIDE and len(rows) - done > _BLOCK_ROWS:
        strips = rows[done : done + _BLOCK_ROWS].reshape(-1, strip, width)
        strips[1:, 0] += np.cumsum(_TRIANGLE[-1] @ strips[:-1], axis=0)
        strips[:] = _TRIANGLE @ strips
        done += _BLOCK_ROWS
        rows[done] += rows[done - 1]
    np.cumsum(rows[done:], axis=0, out=rows[done:])
    return rows


def sum_by(group: Index, weights: Array, X: Array, count: int) -> Array:
    if X.shape[1] == 1:  # not worth a sparse matrix
        return np.bincount(group, weights * X[:, 0], count).astype(float)[:, None]
    return csc_array((weights, group, np.arange(len(group) + 1)), (count, len(group))) @ X

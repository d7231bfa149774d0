"""Fine and Gray's (1999) partial likelihood for the subdistribution hazard.

It is Cox's, but a patient who has a competing event at T stays in the later risk sets. At time t
their weight is G(t-) / G(T-), the chance that they would still be followed. G is the Kaplan-Meier
estimate for censoring, in which events come before the censorings that they are tied with.
"""

from dataclasses import dataclass

import numpy as np

from bfi_flower.families.inputs import Observations
from bfi_flower.families.likelihoods.partial import PartialLikelihood
from bfi_flower.families.likelihoods.span import Layout, Span, accumulated, from_end, sum_by
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.solver import Scores


class Staying:
    """The weights of the patients with a competing event: row i has `scale[i] * followed(t)`."""

    def __init__(self, rows: Observations, weights: Array | None = None) -> None:
        assert rows.stop is not None and rows.competing is not None
        stop, competing = rows.stop, rows.competing
        self._stop, self._censored = stop, (rows.y == 0) & ~competing
        self._weights = w = np.ones(len(stop)) if weights is None else weights
        self.times = np.unique(stop[self._censored])  # of the censorings
        self._passed = np.searchsorted(self.times, stop)  # how many of them precede each row's end
        count = len(self.times)
        self._later = from_end(np.bincount(self._passed, w, count + 1))[1:]
        self._exposed = self._later + np.bincount(self._passed, w * self._censored, count + 1)[:-1]
        kept = np.divide(self._later, self._exposed, out=np.ones(count), where=self._exposed > 0)
        self._G = np.append(1.0, np.cumprod(kept))
        self.scale = competing * _inverse(self._G[self._passed])

    def followed(self, t: Array) -> Array:
        """Returns G(t-)."""
        return self._G[np.searchsorted(self.times, t)]

    def at_risk(self, risk: Array, t: Array) -> Array:
        """Returns for each of the rising times t the weighted sum of `risk` over those who stay."""
        joining = np.bincount(np.searchsorted(t, self._stop, "right"), risk * self.scale, len(t))
        return self.followed(t) * np.cumsum(joining[: len(t)])

    def time_until(self, end: float) -> Array:
        """Returns each row's weighted time at risk between its competing event and `end`."""
        knots = np.concatenate([[0.0], np.minimum(self.times, end), [end]])
        area = np.append(0.0, np.cumsum(self._G * np.diff(knots)))
        return self.scale * (area[-1] - np.interp(self._stop, knots, area))

    def influence(self, slopes: Array) -> Array:
        """Returns what each row adds to a vector through G.

        `slopes` has the vector's derivatives in the log of each of G's factors.
        """
        by_exposed = slopes * _inverse(self._exposed)[:, None]
        outlasted = _running(slopes * _inverse(self._later)[:, None] - by_exposed)[self._passed]
        outlasted[self._censored] -= by_exposed[self._passed[self._censored]]
        return self._weights[:, None] * outlasted


class SubdistributionLikelihood(PartialLikelihood):
    def __init__(self, rows: Observations, weights: Array | None, *, efron: bool) -> None:
        assert rows.stop is not None
        X, self._stop, self._staying = np.asarray(rows.X), rows.stop, Staying(rows, weights)
        super().__init__(X, rows.stop, rows.y, None, rows.offset, weights, efron=efron)
        self._G = self._staying.followed(self._times)

    def scores(self, theta: Array) -> Scores:
        """A row's score includes its part in the estimate of G, as in Fine and Gray's variance.

        The factor of G at a censoring c weighs each patient who stays from c or earlier, at each
        event after c.
        """
        gradients, expected = super().scores(theta)
        censorings = self._staying.times
        size, slopes = len(censorings) + 1, np.zeros((len(censorings), len(theta)))
        for span in self._spans(self._X @ theta + self._offset):
            assert isinstance(span, _StayingSpan)
            row_place = np.searchsorted(censorings, self._stop[span.rows])
            event_place = np.searchsorted(censorings, self._times[span.low + span.time])
            step = span.mass * span.share * span.G[span.time]
            risks = np.cumsum(np.bincount(row_place, span.staying, size))[:-1, None]
            columns = np.cumsum(sum_by(row_place, span.staying, span.X, size), axis=0)[:-1]
            hazard = from_end(np.bincount(event_place, step, size))[1:, None]
            means = from_end(sum_by(event_place, step, span.means(), size))[1:]
            slopes += columns * hazard - risks * means
        return Scores(gradients + self._staying.influence(slopes), expected)

    def _membership(self, time: Index) -> Array:
        stays = (self._last < time[:, None]) * np.outer(self._G[time], self._staying.scale)
        return super()._membership(time) + stays

    def _at_risk(self, rows: Index, low: int, high: int) -> tuple[Index, Index, Index]:
        last = self._last[rows]
        kept = (last >= low) | ((self._staying.scale[rows] > 0) & (last + 1 < high))
        last = np.clip(last[kept] - low, 0, high - low - 1)
        return rows[kept], np.zeros_like(last), last

    def _span(self, layout: Layout, eta: Array, risk: Array) -> Span | None:
        """Nobody enters late, so no sum cancels. A span is halved only if a risk set underflows."""
        low, count = layout.low, len(layout.ties)
        since = np.clip(self._last[layout.rows] + 1 - low, 0, count)
        staying = risk * self._staying.scale[layout.rows] * (since < count)
        risk, G = risk * (since > 0), self._G[low : low + count]
        R = from_end(np.bincount(layout.last, risk, count))
        R = R + G * np.cumsum(np.bincount(since, staying, count + 1))[:-1]
        if count > 1 and not (R > 1e-150).all():
            return None
        span = Span(**vars(layout), eta=eta, risk=risk, share=layout.shares(R, risk))
        return _StayingSpan(**vars(span), staying=staying, since=since, G=G)


@dataclass
class _StayingSpan(Span):
    """Each sum has Cox's part, and a part for the time after a competing event."""

    staying: Array  # by row: its risk over G(T-), or 0
    since: Index  # the first time at which it stays
    G: Array  # by time

    def expected(self) -> Array:
        return super().expected() + self._while_staying(np.ones((len(self.time), 1)))[:, 0]

    def sums(self) -> Array:
        sums = super().sums()
        joining = sum_by(self.since, self.staying, self.X, len(self.ties) + 1)[:-1]
        sums += self.G[:, None] * accumulated(joining)
        return sums

    def expected_sum(self, by_event: Array) -> Array:
        return super().expected_sum(by_event) + self._while_staying(by_event)

    def _while_staying(self, by_event: Array) -> Array:
        step = self.mass * self.share * self.G[self.time]
        steps = sum_by(self.time, step, by_event, len(self.ties) + 1)
        return self.staying[:, None] * from_end(steps)[self.since]


def _inverse(x: Array) -> Array:
    return np.divide(1.0, x, out=np.zeros(len(x)), where=x > 0)


def _running(x: Array) -> Array:
    """The sums of the first 0, 1, 2, ... rows."""
    return np.pad(np.cumsum(x, axis=0), ((1, 0), (0, 0)))

"""Cox's partial likelihood, with Efron's or Breslow's ties, delayed entry and strata.

-log L = Σ_j log(R_j - f_j D_j) - Σ_events η, where R_j sums exp η over those at risk at event j,
D_j over those tied with it, and f_j is 0, 1/m, ... (m-1)/m within m ties (Efron) or 0 (Breslow).
With row weights, each of the tied events takes their mean weight, as in R's coxph.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from bfi_flower.families.likelihoods.strata import centred, set_apart
from bfi_flower.models.linalg import Array, Index, gram
from bfi_flower.models.solver import Derivatives, Likelihood, Scores, Stack, Surface
from bfi_flower.models.surfaces import grams, square

_SMALL = 40_000  # rows times events, up to which a surface holds the risk sets as a matrix


class PartialLikelihood(Likelihood):
    def __init__(
        self,
        X: Array,
        stop: Array,
        event: Array,
        entry: Array | None = None,
        offset: Array | None = None,
        weights: Array | None = None,
        *,
        efron: bool = True,
        strata: Index | None = None,
    ) -> None:
        self._weights, self._strata = weights, strata
        if weights is not None:
            event = event * (weights > 0)
        recorded, (stop, entry) = stop[event > 0], set_apart(stop, entry, strata)
        times, first, self._ties = np.unique(stop[event > 0], return_index=True, return_counts=True)
        self._times, self._efron = recorded[first], efron
        # Row i is at risk at the event times numbered first[i] to last[i].
        self._last = np.searchsorted(times, stop, "right") - 1
        self._first = (
            np.zeros(len(stop), np.intp)
            if entry is None
            else np.searchsorted(times, entry, "right")
        )
        self._event = event
        self._X = np.subtract(X, X.mean(axis=0), order="C")  # a shift of x changes nothing
        self._offset = 0.0 if offset is None else offset

    def start(self, Lambda: Array) -> Array:
        return np.zeros(len(Lambda))

    def derivatives(self, theta: Array) -> Derivatives:
        d, eta = len(theta), self._X @ theta + self._offset
        value, gradient, hessian = 0.0, np.zeros(d), np.zeros((d, d))
        if len(self._ties) and not np.isfinite(eta).all():
            return np.inf, gradient, hessian
        for span in self._spans(eta, np.arange(len(eta)), 0, len(self._ties)):
            expected, means = span.expected(), span.means()
            value -= float(span.mass @ np.log(span.share) + span.observed @ span.eta)
            gradient += (expected - span.observed) @ span.X
            of_means = means.T @ means if self._weights is None else gram(means, span.mass)
            hessian += gram(span.X, expected) - of_means
        return value, gradient, hessian

    def scores(self, theta: Array) -> Scores:
        """Returns minus the score residuals (Therneau and Grambsch, 4.5) and the expected events.

        Row i has Σ_j (its expected - observed share of event j) (x_i - the mean x at event j).
        """
        eta = self._X @ theta + self._offset
        gradients, weights = np.zeros(self._X.shape), np.zeros(len(eta))
        for span in self._spans(eta, np.arange(len(eta)), 0, len(self._ties)):
            expected, means = span.expected(), span.means()
            weights[span.rows] += expected
            gradients[span.rows] += (
                span.X * (expected - span.observed)[:, None]
                - span.expected_sum(means)
                + span.observed_sum(means)
            )
        return Scores(gradients, weights)

    def directions(self, theta: Array) -> Array:
        """Returns each row's z, such that Σ expected z z' is most of the curvature."""
        return centred(self._X, self._strata, self.scores(theta).weights)

    def events_comparing(self, group: Array) -> int:
        """Returns the number of events at which both of the groups 0 and 1 were at risk."""
        size = len(self._ties) + 1
        in_both = np.ones(size - 1, dtype=bool)
        for rows in (group, 1 - group):
            change = np.bincount(self._last + 1, rows, size) - np.bincount(self._first, rows, size)
            in_both &= from_end(change)[1:] > 0
        return int(self._ties @ in_both)

    def surface(self) -> Surface:
        """Returns Σ_j log Σ_i R_ji exp η_i - Σ_events η, where the site is small enough to hold R.

        R_ji is the share of row i that is at risk at event j: under Efron's rule, less than 1 for
        the rows tied with it.
        """
        X, event, d = self._X, self._event, self._X.shape[1]
        if self._weights is not None or len(X) * event.sum() > _SMALL:
            return super().surface()
        time, f = self._by_event(self._ties)
        R = self._membership(time) - f[:, None] * (self._last == time[:, None]) * event
        RX = (R.T[:, :, None] * X[:, None, :]).reshape(len(X), -1)

        def surface(points: Array) -> Stack:
            eta = points @ X.T + self._offset
            eta -= eta.max(axis=1, keepdims=True)
            risk = np.exp(eta)
            share = 1 / (risk @ R.T)
            expected = risk * (share @ R)
            means = (risk @ RX).reshape(len(points), len(time), d) * share[:, :, None]
            values = -np.log(share).sum(axis=1) - eta @ event
            return values, (expected - event) @ X, square(grams(X, expected), d) - means.mT @ means

        return surface

    def extended(self, theta: Array) -> tuple[Array, Array]:
        """Returns the gradient and Hessian for the terms x and then x t, at (θ, 0).

        The latter's coefficients are zero if hazards are proportional (Grambsch and Therneau,
        1994). With V_j the covariance of x among those at risk at event j, the Hessian's blocks are
        Σ V_j, Σ t_j V_j and Σ t_j² V_j.
        """
        p, eta = len(theta), self._X @ theta + self._offset
        gradients, blocks = np.zeros((2, p)), np.zeros((3, p, p))
        for span in self._spans(eta, np.arange(len(eta)), 0, len(self._ties)):
            times = self._times[span.low :]
            powers = times[span.time, None] ** np.arange(3)
            expected, means = np.maximum(span.expected_sum(powers), 0), span.means()
            for k in range(3):
                blocks[k] += gram(span.X, expected[:, k]) - gram(means, span.mass * powers[:, k])
            for k in range(2):
                gradients[k] += (expected[:, k] - span.observed * times[span.last] ** k) @ span.X
        return gradients.ravel(), np.block([[blocks[0], blocks[1]], [blocks[1], blocks[2]]])

    def _membership(self, time: Index) -> Array:
        """For each of these event times and each row, the row's weight in the risk set."""
        return ((self._first <= time[:, None]) & (time[:, None] <= self._last)).astype(float)

    def _by_event(self, ties: Index) -> tuple[Index, Array]:
        """For each event j, the number of its time, and f_j."""
        time = np.repeat(np.arange(len(ties)), ties)
        place = np.arange(len(time)) - (np.cumsum(ties) - ties)[time]
        return time, place / ties[time] * self._efron

    def _spans(self, eta: Array, rows: Index, low: int, high: int) -> Iterator["Span"]:
        """The event times low..high-1, in spans within which running sums over rows are accurate.

        Running sums lose a risk set that is tiny beside the others, as under separation. The
        span is then halved, and each half scaled by its own rows; a single time is exact.
        """
        count = high - low
        if not count:
            return
        first = np.maximum(self._first[rows], low) - low
        last = np.minimum(self._last[rows], high - 1) - low
        at_risk = first <= last
        rows, first, last = rows[at_risk], first[at_risk], last[at_risk]
        shifted = eta[rows] - eta[rows].max()
        w = 1.0 if self._weights is None else self._weights[rows]
        risk = np.exp(shifted) * w
        stayed = from_end(np.bincount(last, risk, count))
        R = stayed - from_end(np.bincount(first, risk, count + 1))[1:]
        if count > 1 and not (np.maximum(1e-5 * stayed, 1e-150) < R).all():
            middle = (low + high) // 2
            yield from self._spans(eta, rows, low, middle)
            yield from self._spans(eta, rows, middle, high)
            return
        yield self._span(rows, shifted, risk, first, last, R, low)

    def _span(
        self, rows: Index, eta: Array, risk: Array, first: Index, last: Index, R: Array, low: int
    ) -> "Span":
        """The span that begins with the time `low`, and whose risk sets have the sums R."""
        count, high = len(R), low + len(R)
        w = 1.0 if self._weights is None else self._weights[rows]
        X = self._X if len(rows) == len(self._X) else self._X[rows]
        died = self._event[rows] * (self._last[rows] < high)
        ties = self._ties[low:high]
        (time, f), observed = self._by_event(ties), died * w
        mass = (np.bincount(last, observed, count) / ties)[time]
        share = 1 / (R[time] - f * np.bincount(last, risk * died, count)[time])
        return Span(
            low, rows, X, eta, risk, died, observed, first, last, ties, time, f, share, mass
        )


@dataclass
class Span:
    """A run of event times, with the rows that are at risk at any of them."""

    low: int  # the number of its first time, from which its own numbers count
    rows: Index
    X: Array
    eta: Array  # less its largest value
    risk: Array  # exp η, times the row's weight
    died: Array  # within the span
    observed: Array  # died, times the row's weight
    first: Index
    last: Index
    ties: Index  # by time: how many events
    time: Index  # by event j, as are f, share and mass
    f: Array
    share: Array  # 1 / (R_j - f_j D_j)
    mass: Array  # the mean weight of the events tied with it

    def expected(self) -> Array:
        """Each row's expected number of events."""
        step = self.mass * self.share
        hazard = np.append(0.0, np.cumsum(np.bincount(self.time, step)))
        tied = self.died * np.bincount(self.time, self.f * step)[self.last]
        return self.risk * np.maximum(hazard[self.last + 1] - hazard[self.first] - tied, 0)

    def means(self) -> Array:
        """For each event, the mean x of those at risk, weighted by their risk."""
        count = len(self.ties)
        sums = from_end(sum_by(self.last, self.risk, self.X, count))
        if self.first.any():
            sums -= from_end(sum_by(self.first, self.risk, self.X, count + 1))[1:]
        means = sums[self.time]
        if self.f.any():
            tied = sum_by(self.last, self.risk * self.died, self.X, count)
            means -= self.f[:, None] * tied[self.time]
        means *= self.share[:, None]
        return means

    def expected_sum(self, by_event: Array) -> Array:
        """For each row, the sum of `by_event`, weighted by the row's chance of being that event."""
        count, step = len(self.ties), self.mass * self.share
        steps = sum_by(self.time, step, by_event, count)
        running = np.vstack([np.zeros(steps.shape[1]), np.cumsum(steps, axis=0)])
        tied = sum_by(self.time, self.f * step, by_event, count)[self.last]
        at_risk = running[self.last + 1] - running[self.first] - self.died[:, None] * tied
        return self.risk[:, None] * at_risk

    def observed_sum(self, by_event: Array) -> Array:
        """For each row that died, the mean of `by_event` over the events tied with it."""
        means = sum_by(self.time, 1 / self.ties[self.time], by_event, len(self.ties))
        return self.observed[:, None] * means[self.last]


def from_end(values: np.ndarray) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1]


def sum_by(group: Index, weights: Array, X: Array, count: int) -> Array:
    if X.shape[1] == 1:  # not worth a sparse matrix
        return np.bincount(group, weights * X[:, 0], count).astype(float)[:, None]
    return csc_array((weights, group, np.arange(len(group) + 1)), (count, len(group))) @ X

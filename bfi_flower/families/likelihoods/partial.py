"""Cox's partial likelihood, with Efron's or Breslow's ties, delayed entry and strata.

-log L = Σ_j log(R_j - f_j D_j) - Σ_events η, where R_j sums exp η over those at risk at event j,
D_j over those tied with it, and f_j is 0, 1/m, ... (m-1)/m within m ties (Efron) or 0 (Breslow).
With row weights, each of the tied events takes their mean weight, as in R's coxph.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from bfi_flower.families.likelihoods.span import Layout, Span, from_end
from bfi_flower.families.likelihoods.strata import centred, set_apart
from bfi_flower.models.linalg import Array, Index, gram
from bfi_flower.models.row_sums import in_threads
from bfi_flower.models.solver import Derivatives, Likelihood, Scores, Stack, Surface
from bfi_flower.models.surfaces import blocks, grams
from bfi_flower.models.triangles import square

_SMALL = 40_000  # rows times events, up to which a surface holds the risk sets as a matrix
_BATCH = 32  # points
_THREADED = 50_000  # numbers in X, from which the batches run on all cores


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
        recorded, (stop, entry) = stop, set_apart(stop, entry, strata)
        self._by_exit = order = np.argsort(stop)
        events = order[event[order] > 0]
        times, first, self._ties = np.unique(stop[events], return_index=True, return_counts=True)
        self._times, self._efron = recorded[events[first]], efron
        # Row i is at risk at the event times numbered first[i] to last[i].
        self._last = np.empty(len(stop), np.intp)
        self._last[order] = np.searchsorted(times, stop[order], "right") - 1
        self._first = (
            np.zeros(len(stop), np.intp)
            if entry is None
            else np.searchsorted(times, entry, "right")
        )
        self._event, self._observed = event, event if weights is None else event * weights
        self._X = np.subtract(X, X.mean(axis=0), order="C")  # a shift of x changes nothing
        self._offset = 0.0 if offset is None else offset

    def start(self, Lambda: Array) -> Array:
        return np.zeros(len(Lambda))

    def derivatives(self, theta: Array) -> Derivatives:
        values, gradients, hessians = self._at(theta[None])
        return float(values[0]), gradients[0], hessians[0]

    def _at(self, points: Array) -> Stack:
        """The derivatives at a few points, which share their passes over X."""
        X, d = self._X, points.shape[1]
        values, of_means = np.zeros(len(points)), np.zeros((len(points), d, d))
        expected = points @ X.T  # each row holds a point's Xθ until its turn, to spare memory
        for k in range(len(points)):
            eta, expected[k] = expected[k] + self._offset, 0.0
            if len(self._ties) and not np.isfinite(eta).all():
                values[k] = np.inf
                continue
            for span in self._spans(eta):
                values[k] -= span.mass @ np.log(span.share) + span.observed @ span.eta
                expected[k][span.rows] += span.expected()
                of_means[k] += span.mean_products()
        triangles = np.zeros((len(points), d * (d + 1) // 2))
        for rows in blocks(len(X), max(len(points), d)):
            triangles += grams(X[rows], expected[:, rows])
        expected -= self._observed
        return values, expected @ X, square(triangles, d) - of_means

    def scores(self, theta: Array) -> Scores:
        """Returns minus the score residuals (Therneau and Grambsch, 4.5) and the expected events.

        Row i has Σ_j (its expected - observed share of event j) (x_i - the mean x at event j).
        """
        eta = self._X @ theta + self._offset
        gradients, weights = np.zeros(self._X.shape), np.zeros(len(eta))
        for span in self._spans(eta):
            expected, means = span.expected(), span.means()
            part = span.X * (expected - span.observed)[:, None]
            part -= span.expected_sum(means)
            part += span.observed_sum(means)
            if span.low:  # the earlier spans may have added to these rows
                expected, part = expected + weights[span.rows], part + gradients[span.rows]
            weights[span.rows], gradients[span.rows] = expected, part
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
            return self._in_batches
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

    def _in_batches(self, points: Array) -> Stack:
        batches = np.array_split(points, -(-len(points) // _BATCH))  # equal, to keep cores busy
        is_large = len(batches) > 1 and self._X.size > _THREADED
        found = in_threads(self._at, batches) if is_large else list(map(self._at, batches))
        values, gradients, hessians = map(np.concatenate, zip(*found, strict=True))
        return values, gradients, hessians

    def extended(self, theta: Array) -> tuple[Array, Array]:
        """Returns the gradient and Hessian for the terms x and then x t, at (θ, 0).

        The latter's coefficients are zero if hazards are proportional (Grambsch and Therneau,
        1994). With V_j the covariance of x among those at risk at event j, the Hessian's blocks are
        Σ V_j, Σ t_j V_j and Σ t_j² V_j.
        """
        p, eta = len(theta), self._X @ theta + self._offset
        gradients, blocks = np.zeros((2, p)), np.zeros((3, p, p))
        for span in self._spans(eta):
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

    def _spans(self, eta: Array, within: Layout | None = None) -> Iterator[Span]:
        """The event times, in spans within which running sums over rows are accurate.

        Running sums lose a risk set that is tiny beside the others, as under separation. The
        span is then halved, and each half scaled by its own rows; a single time is exact.
        """
        if not (layout := within or self._whole):
            return
        shifted = eta[layout.rows]
        shifted -= shifted.max()
        if span := self._span(layout, shifted, np.exp(shifted) * layout.weights):
            yield span
            return
        low, high = layout.low, layout.low + len(layout.ties)
        for half in pairwise([low, (low + high) // 2, high]):
            yield from self._spans(eta, self._layout(layout.rows, *half))

    def _span(self, layout: Layout, eta: Array, risk: Array) -> Span | None:
        """None if the sums of some risk set would not be accurate."""
        count = len(layout.ties)
        R = stayed = from_end(np.bincount(layout.last, risk, count))
        if layout.has_late_entry:
            R = stayed - from_end(np.bincount(layout.first, risk, count + 1))[1:]
        if count > 1 and not (np.maximum(1e-5 * stayed, 1e-150) < R).all():
            return None
        return Span(**vars(layout), eta=eta, risk=risk, share=layout.shares(R, risk))

    @cached_property
    def _whole(self) -> Layout | None:
        """Of all event times, which nearly always make one span. None without events."""
        count = len(self._ties)
        return self._layout(self._by_exit, 0, count) if count else None

    def _layout(self, rows: Index, low: int, high: int) -> Layout:
        """Of the event times low..high-1, and those of `rows` that are at risk at any of them."""
        rows, first, last = self._at_risk(rows, low, high)
        w = 1.0 if self._weights is None else self._weights[rows]
        died, ties = self._event[rows] * (self._last[rows] < high), self._ties[low:high]
        (time, f), observed = self._by_event(ties), died * w
        mass = (np.bincount(last, observed, len(ties)) / ties)[time]
        tied = np.flatnonzero(died * (ties[last] > 1) * self._efron)
        by_row = rows, self._X.take(rows, axis=0), w, died, observed, first, last
        return Layout(low, *by_row, bool(first.any()), tied, ties, time, f, mass)

    def _at_risk(self, rows: Index, low: int, high: int) -> tuple[Index, Index, Index]:
        """The rows, and the first and last time of each, counted from `low`."""
        first = np.maximum(self._first[rows], low) - low
        last = np.minimum(self._last[rows], high - 1) - low
        at_risk = first <= last
        return rows[at_risk], first[at_risk], last[at_risk]

"""Gives the weighted Cox scores of one treatment (Binder, 1992), quickly at many hazard ratios."""

import numpy as np

from bfi_flower.models.linalg import Array


class TwoArmCox:
    """Under Efron's ties each of the tied events takes their mean weight, as in R's coxph."""

    def __init__(
        self,
        treated: Array,
        weights: Array,
        stop: Array,
        event: Array,
        entry: Array | None = None,
        *,
        efron: bool = True,
    ) -> None:
        times, ties = np.unique(stop[event > 0], return_counts=True)
        self._arm, self._weights, self._died = treated.astype(np.intp), weights, event > 0
        # Row i is at risk at the event times numbered from first[i] to below end[i].
        self._end = np.searchsorted(times, stop, "right")
        self._first = np.zeros_like(self._end)
        if entry is not None:
            self._first = np.searchsorted(times, entry, "right")
        self._ties, self._time = ties, np.repeat(np.arange(len(times)), ties)
        place = np.arange(len(self._time)) - (np.cumsum(ties) - ties)[self._time]
        self._gone = place / ties[self._time] * efron  # the share of the tied that has left

        dying = self._by_arm(self._end, weights * event)[:, 1:]
        self._at_risk = self._while_at_risk(weights) - self._gone * dying[:, self._time]
        self._event_weight = (dying.sum(axis=0) / ties)[self._time]
        self.informative_events = int((self._while_at_risk(np.ones(len(stop))) > 0).all(0).sum())

    def _by_arm(self, place: np.ndarray, weights: Array) -> Array:
        size = len(self._ties) + 1
        sums = np.bincount(place + size * self._arm, weights, 2 * size)
        return sums.astype(float).reshape(2, size)

    def _while_at_risk(self, weights: Array) -> Array:
        """By arm and event, the sum of the weights of those at risk."""
        change = self._by_arm(self._end, weights) - self._by_arm(self._first, weights)
        return np.maximum(np.cumsum(change[:, ::-1], axis=1)[:, ::-1][:, 1:], 0)[:, self._time]

    def scores(self, beta: float) -> Array:
        """Returns each row's weighted score residual, of minus the log-likelihood."""
        risk = np.array([[1.0], [np.exp(beta)]])
        total = (risk * self._at_risk).sum(axis=0)
        treated_share = risk[1] * self._at_risk[1] / total
        deviation = np.array([[0.0], [1.0]]) - treated_share
        expected = risk * deviation * self._event_weight / total

        def by_time(by_event: Array) -> Array:
            sums = [np.bincount(self._time, row, len(self._ties)) for row in by_event]
            return np.pad(np.array(sums, dtype=float), ((0, 0), (1, 0)))

        running = np.cumsum(by_time(expected), axis=1)
        at_own_event = by_time(self._gone * expected + deviation / self._ties[self._time])
        scores = running[self._arm, self._end] - running[self._arm, self._first]
        return self._weights * (scores - self._died * at_own_event[self._arm, self._end])

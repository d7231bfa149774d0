"""Cox's partial likelihood, with Efron's or Breslow's ties and delayed entry.

-log L = Σ_j log(R_j - f_j D_j) - Σ_events η, where R_j sums exp η over those at risk at event j,
D_j over those tied with it, and f_j is 0, 1/m, ... (m-1)/m within m ties (Efron) or 0 (Breslow).
"""

import numpy as np
from scipy.sparse import csc_array

from bfi_flower.models.linalg import Array, Index, gram
from bfi_flower.models.solver import Derivatives, Likelihood


class Cox(Likelihood):
    def __init__(
        self,
        X: Array,
        stop: Array,
        event: Array,
        entry: Array | None = None,
        offset: Array | None = None,
        *,
        efron: bool = True,
    ) -> None:
        times, self._ties = np.unique(stop[event > 0], return_counts=True)
        self._efron = efron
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
        eta = self._X @ theta + self._offset
        if not len(self._ties) or not np.isfinite(eta).all():
            d = len(theta)
            return (np.inf if len(self._ties) else 0.0), np.zeros(d), np.zeros((d, d))
        return self._span(eta, np.arange(len(eta)), 0, len(self._ties))

    def _span(self, eta: Array, rows: Index, low: int, high: int) -> Derivatives:
        """The terms of the event times low..high-1, from running sums over the rows at risk.

        Running sums lose a risk set that is tiny beside the others, as under separation. The
        span is then halved, and each half scaled by its own rows; a single time is exact.
        """
        count = high - low
        first = np.maximum(self._first[rows], low) - low
        last = np.minimum(self._last[rows], high - 1) - low
        at_risk = first <= last
        rows, first, last = rows[at_risk], first[at_risk], last[at_risk]
        shifted = eta[rows] - eta[rows].max()
        risk = np.exp(shifted)
        stayed = _from_end(np.bincount(last, risk, count))
        R = stayed - _from_end(np.bincount(first, risk, count + 1))[1:]
        if count > 1 and not (np.maximum(1e-5 * stayed, 1e-150) < R).all():
            middle = (low + high) // 2
            early, late = self._span(eta, rows, low, middle), self._span(eta, rows, middle, high)
            return early[0] + late[0], early[1] + late[1], early[2] + late[2]

        X = self._X if len(rows) == len(self._X) else self._X[rows]
        died = self._event[rows] * (self._last[rows] < high)
        ties = self._ties[low:high]
        time = np.repeat(np.arange(count), ties)
        f = np.zeros(len(time))
        if self._efron:
            f = (np.arange(len(time)) - (np.cumsum(ties) - ties)[time]) / ties[time]
        share = 1 / (R[time] - f * np.bincount(last, risk * died, count)[time])

        hazard = np.append(0.0, np.cumsum(np.bincount(time, share)))
        tied = died * np.bincount(time, f * share)[last]
        expected = risk * np.maximum(hazard[last + 1] - hazard[first] - tied, 0)

        sums = _from_end(_sum_by(last, risk, X, count))
        if first.any():
            sums -= _from_end(_sum_by(first, risk, X, count + 1))[1:]
        means = sums[time]
        if f.any():
            means -= f[:, None] * _sum_by(last, risk * died, X, count)[time]
        means *= share[:, None]
        value = -np.log(share).sum() - died @ shifted
        return value, (expected - died) @ X, gram(X, expected) - means.T @ means


def _from_end(values: np.ndarray) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1]


def _sum_by(group: Index, weights: Array, X: Array, count: int) -> Array:
    return csc_array((weights, group, np.arange(len(group) + 1)), (count, len(group))) @ X

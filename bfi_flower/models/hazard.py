"""Proportional hazards with a parametric baseline, in θ = (β, ω).

-log L = Σ exp(η) [H(stop) - H(entry)] - Σ_events [η + log h(stop)], with η = x'β + offset.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bfi_flower.models.linalg import Array, gram
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.models.solver import Derivatives, Likelihood, Scores


class Baseline(ABC):
    """A baseline hazard h(t; ω) and its integral H(t; ω)."""

    terms: tuple[str, ...]

    @abstractmethod
    def cumulative(self, omega: Array, t: Array, weights: Array) -> tuple[Array, Array, Array]:
        """H and its gradient at each t, and the weighted sum of its Hessians."""

    @abstractmethod
    def log_hazard(self, omega: Array, t: Array) -> Derivatives:
        """Σ log h(t), with its gradient and Hessian."""

    @abstractmethod
    def log_hazard_gradients(self, omega: Array, t: Array) -> Array:
        """The gradient of log h at each t."""

    @abstractmethod
    def start(self, log_rate: float, longest: float) -> Array:
        """An ω with a nearly constant hazard up to the time `longest`, in whatever unit."""


@dataclass
class ProportionalHazards(Likelihood):
    baseline: Baseline
    X: Array
    stop: Array
    event: Array
    entry: Array | None = None
    offset: Array | None = None

    def start(self, Lambda: Array) -> Array:
        exposure = self.stop if self.entry is None else self.stop - self.entry
        if self.offset is not None:
            exposure = exposure * np.exp(self.offset)
        log_rate = np.log((self.event.sum() + 0.5) / (exposure.sum() or 1.0))
        omega = self.baseline.start(log_rate, self.stop.max() or 1.0)
        return np.append(np.zeros(self.X.shape[1]), omega)

    def derivatives(self, theta: Array) -> Derivatives:
        n, p = self.X.shape
        beta, omega = theta[:p], theta[p:]
        gradient, hessian = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        at_events = self.baseline.log_hazard(omega, self.stop[self.event > 0])
        value, gradient[p:], hessian[p:, p:] = -at_events[0], -at_events[1], -at_events[2]
        for rows in row_blocks(n, max(len(theta), 32)):
            X, event = self.X[rows], self.event[rows]
            eta = X @ beta + (0.0 if self.offset is None else self.offset[rows])
            risk = np.exp(eta)
            H, dH, ddH = self._while_at_risk(omega, rows, risk)
            value += float(risk @ H - event @ eta)
            gradient[:p] += (risk * H - event) @ X
            gradient[p:] += risk @ dH
            hessian[:p, :p] += gram(X, risk * H)
            hessian[:p, p:] += X.T @ (risk[:, None] * dH)
            hessian[p:, p:] += ddH
        hessian[p:, :p] = hessian[:p, p:].T
        return value, gradient, hessian

    def scores(self, theta: Array) -> Scores:
        n, p = self.X.shape
        beta, omega = theta[:p], theta[p:]
        risk = np.exp(self.X @ beta + (0.0 if self.offset is None else self.offset))
        gradients, expected = np.empty((n, len(theta))), np.empty(n)
        for rows in row_blocks(n, max(len(theta), 32)):
            H, dH, _ = self._while_at_risk(omega, rows, risk[rows])
            expected[rows], gradients[rows, p:] = risk[rows] * H, risk[rows, None] * dH
        gradients[:, :p] = self.X * (expected - self.event)[:, None]
        died = self.event > 0
        gradients[died, p:] -= self.baseline.log_hazard_gradients(omega, self.stop[died])
        return Scores(gradients, expected)

    def directions(self, theta: Array) -> Array:
        """The gradient of the log of each row's expected events."""
        n, p = self.X.shape
        z = np.pad(self.X, ((0, 0), (0, len(theta) - p)))
        for rows in row_blocks(n, max(len(theta), 32)):
            H, dH, _ = self._while_at_risk(theta[p:], rows, np.ones(len(z[rows])))
            z[rows, p:] = dH / np.where(H > 0, H, np.inf)[:, None]
        return z

    def _while_at_risk(self, omega: Array, rows: slice, risk: Array) -> tuple[Array, Array, Array]:
        """`Baseline.cumulative`, from each row's entry to its stop."""
        H, dH, ddH = self.baseline.cumulative(omega, self.stop[rows], risk)
        if self.entry is None:
            return H, dH, ddH
        before = self.baseline.cumulative(omega, self.entry[rows], risk)
        return np.maximum(H - before[0], 0), dH - before[1], ddH - before[2]

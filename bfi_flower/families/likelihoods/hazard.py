"""The likelihood of proportional hazards with a parametric baseline, in θ = (β, ω).

-log L = Σ w exp(η) [H(stop) - H(entry)] - Σ_events w [η + log h(stop)], with η = x'β + offset.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bfi_flower.models.linalg import Array, gram
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.models.solver import Derivatives, Likelihood, Scores


class Baseline(ABC):
    """A baseline hazard h(t; ω) and its integral H(t; ω)."""

    @abstractmethod
    def cumulative(self, omega: Array, t: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Returns H and its gradient at each t, and the weighted sum of its Hessians."""

    @abstractmethod
    def log_hazard(self, omega: Array, t: Array, weights: Array) -> Derivatives:
        """Returns the weighted sum of log h(t), with its gradient and Hessian."""

    @abstractmethod
    def log_hazard_gradients(self, omega: Array, t: Array) -> Array:
        """Returns the gradient of log h at each t."""

    @abstractmethod
    def start(self, log_rate: float, longest: float) -> Array:
        """Returns an ω whose hazard is nearly constant up to the time `longest`."""


@dataclass
class HazardLikelihood(Likelihood):
    baseline: Baseline
    X: Array
    stop: Array
    event: Array
    entry: Array | None = None
    offset: Array | None = None
    weights: Array | None = None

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
        w, died = np.ones(n) if self.weights is None else self.weights, self.event > 0
        at_events = self.baseline.log_hazard(omega, self.stop[died], w[died])
        value, gradient[p:], hessian[p:, p:] = -at_events[0], -at_events[1], -at_events[2]
        for rows in row_blocks(n, max(len(theta), 32)):
            X, event = self.X[rows], w[rows] * self.event[rows]
            eta = X @ beta + (0.0 if self.offset is None else self.offset[rows])
            risk = w[rows] * np.exp(eta)
            H, dH, ddH = self.while_at_risk(omega, rows, risk)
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
            H, dH, _ = self.while_at_risk(omega, rows, risk[rows])
            expected[rows], gradients[rows, p:] = risk[rows] * H, risk[rows, None] * dH
        gradients[:, :p] = self.X * (expected - self.event)[:, None]
        died = self.event > 0
        gradients[died, p:] -= self.baseline.log_hazard_gradients(omega, self.stop[died])
        if self.weights is None:
            return Scores(gradients, expected)
        return Scores(gradients * self.weights[:, None], expected * self.weights)

    def directions(self, theta: Array) -> Array:
        """Returns the gradient of the log of each row's expected events."""
        n, p = self.X.shape
        z = np.pad(self.X, ((0, 0), (0, len(theta) - p)))
        for rows in row_blocks(n, max(len(theta), 32)):
            H, dH, _ = self.while_at_risk(theta[p:], rows, np.ones(len(z[rows])))
            z[rows, p:] = dH / np.where(H > 0, H, np.inf)[:, None]
        return z

    def while_at_risk(self, omega: Array, rows: slice, risk: Array) -> tuple[Array, Array, Array]:
        """Returns `Baseline.cumulative`, taken from each row's entry to its stop."""
        H, dH, ddH = self.baseline.cumulative(omega, self.stop[rows], risk)
        if self.entry is None:
            return H, dH, ddH
        before = self.baseline.cumulative(omega, self.entry[rows], risk)
        return np.maximum(H - before[0], 0), dH - before[1], ddH - before[2]

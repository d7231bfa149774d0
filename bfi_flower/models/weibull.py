"""The Weibull baseline: H(t) = exp(a) t^exp(b)."""

import numpy as np

from bfi_flower.models.hazard import Baseline
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Derivatives


class Weibull(Baseline):
    terms = ("log_rate", "log_shape")

    def cumulative(self, omega: Array, t: Array, weights: Array) -> tuple[Array, Array, Array]:
        u = np.exp(omega[1]) * np.log(np.where(t > 0, t, 1.0))
        H = np.where(t > 0, np.exp(omega[0] + u), 0.0)
        Hu = H * u
        cross = weights @ Hu
        second = [[weights @ H, cross], [cross, cross + weights @ (Hu * u)]]
        return H, np.column_stack([H, Hu]), np.array(second)

    def log_hazard(self, omega: Array, t: Array) -> Derivatives:
        """log h = a + b + (exp(b) - 1) log t."""
        count, logs = len(t), np.log(t).sum()
        u = np.exp(omega[1]) * logs
        return count * omega.sum() + u - logs, np.array([count, count + u]), np.diag([0.0, u])

    def log_hazard_gradients(self, omega: Array, t: Array) -> Array:
        return np.column_stack([np.ones(len(t)), 1 + np.exp(omega[1]) * np.log(t)])

    def start(self, log_rate: float, longest: float) -> Array:
        return np.array([log_rate, 0.0])

"""The Gompertz baseline: with u = t exp(b), h = exp(a + u) and H = exp(a) t (exp(u) - 1)/u."""

import numpy as np
from scipy.special import exprel

from bfi_flower.families.hazard import ParametricHazard
from bfi_flower.families.likelihoods.log_linear import LogLinear
from bfi_flower.families.working_prior import Coordinates
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Derivatives


class Gompertz(ParametricHazard):
    name, title = "gompertz", "a Gompertz proportional hazards model"
    terms = ("log_rate", "log_shape")
    coordinates = Coordinates(logged=True)
    likes_unit_time = True

    def cumulative(self, omega: Array, t: Array, weights: Array) -> tuple[Array, Array, Array]:
        flat, u = np.exp(omega[0]) * t, np.exp(omega[1]) * t
        H, end = flat * exprel(u), flat * np.exp(u)
        dH = np.where(u < 1e-4, flat * u * (1 / 2 + u / 3 + u**2 / 8), end - H)  # no cancelling
        cross = weights @ dH
        second = [[weights @ H, cross], [cross, weights @ (end * u) - cross]]
        return H, np.column_stack([H, dH]), np.array(second)

    def log_hazard(self, omega: Array, t: Array, weights: Array) -> Derivatives:
        count, u = weights.sum(), np.exp(omega[1]) * (weights @ t)
        return count * omega[0] + u, np.array([count, u]), np.diag([0.0, u])

    def log_hazard_gradients(self, omega: Array, t: Array) -> Array:
        return np.column_stack([np.ones(len(t)), np.exp(omega[1]) * t])

    def start(self, log_rate: float, longest: float) -> Array:
        return np.array([log_rate - 0.3, -np.log(longest)])

    def log_linear(self, entry: Array, stop: Array, died: Array) -> LogLinear:
        return LogLinear.of_powers(2, entry, stop, died)

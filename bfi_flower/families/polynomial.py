"""The baseline h(t) = exp(ω_0 + ω_1 t + ... + ω_q t^q), integrated by Gauss-Legendre."""

import numpy as np

from bfi_flower.families.hazard import ParametricHazard
from bfi_flower.families.inputs import Settings
from bfi_flower.families.likelihoods.log_linear import LogLinear
from bfi_flower.families.working_prior import Coordinates
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Derivatives

# Between a year's 1 and its 365 days, so that high powers of either fit the masks' fixed point.
_TIME_UNIT = 64.0


class Polynomial(ParametricHazard):
    name, setting, needs = "polynomial", "order", "order = 2"
    title = "a proportional hazards model with a polynomial log baseline hazard"
    likes_unit_time = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        order = settings.order or 0
        self.coordinates = Coordinates(tuple(_TIME_UNIT**k for k in range(order + 1)))
        higher = (f"log_rate:t^{k}" for k in range(2, order + 1))
        self.terms = ("log_rate", "log_rate:t", *higher)[: order + 1]
        nodes, weights = np.polynomial.legendre.leggauss(64)
        self._powers = np.vander((nodes + 1) / 2, 2 * order + 1, increasing=True)
        self._weights = weights / 2

    def describe(self, formula: str, *details: str) -> str:
        return super().describe(formula, f"order {self.settings.order}", *details)

    def cumulative(self, omega: Array, t: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Every derivative of H is a moment ∫ s^k h(s) ds, taken over s = t v, v in (0, 1)."""
        size = len(omega)
        powers = np.vander(t, 2 * size - 1, increasing=True)
        hazard = np.exp((powers[:, :size] * omega) @ self._powers[:, :size].T)
        moments = (hazard * self._weights) @ self._powers * powers * t[:, None]
        k = np.arange(size)
        return moments[:, 0], moments[:, :size], (weights @ moments)[k[:, None] + k]

    def log_hazard(self, omega: Array, t: Array, weights: Array) -> Derivatives:
        sums = weights @ np.vander(t, len(omega), increasing=True)
        return float(sums @ omega), sums, np.zeros((len(omega), len(omega)))

    def log_hazard_gradients(self, omega: Array, t: Array) -> Array:
        return np.vander(t, len(omega), increasing=True)

    def start(self, log_rate: float, longest: float) -> Array:
        return np.append(log_rate, np.zeros(len(self.terms) - 1))

    def log_linear(self, entry: Array, stop: Array, died: Array) -> LogLinear:
        return LogLinear.of_powers(len(self.terms), entry, stop, died)

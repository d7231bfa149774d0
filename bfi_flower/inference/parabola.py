"""A site's likelihood as the closed forms see it."""

from dataclasses import dataclass

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Derivatives, Likelihood


@dataclass
class Parabola(Likelihood):
    """½ θ'(Â - Λ)θ - θ'Âθ̂, from one matrix of `closed_form.quadratics`.

    Its value is taken from `centre`, a point near the estimate, so that nothing large cancels.
    """

    M: Array
    centre: Array

    def derivatives(self, theta: Array) -> Derivatives:
        H, shift = self.M[:-1, :-1], theta - self.centre
        slope = H @ self.centre - self.M[:-1, -1]
        return float(shift @ (slope + H @ shift / 2)), slope + H @ shift, H

    def start(self, Lambda: Array) -> Array:
        return np.array(self.centre)

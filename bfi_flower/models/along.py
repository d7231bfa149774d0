"""A likelihood in which only some directions are free, such as a site's own terms."""

from dataclasses import dataclass

from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import TOLERANCE, Derivatives, Likelihood


@dataclass
class Along(Likelihood):
    """A likelihood at origin + directions u, as a function of u."""

    whole: Likelihood
    origin: Array
    directions: Array
    first: Array  # the u from which the solver sets out
    tolerance: float = TOLERANCE

    def start(self, Lambda: Array) -> Array:
        return self.first

    def derivatives(self, theta: Array) -> Derivatives:
        E = self.directions
        value, gradient, H = self.whole.derivatives(self.origin + E @ theta)
        return value, gradient @ E, E.T @ H @ E

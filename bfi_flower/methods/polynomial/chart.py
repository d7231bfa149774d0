"""Converts between θ and the coordinates φ in which all sites write their polynomials.

φ is θ, but for a parametric baseline. There the log hazard is made linear in φ, so that -log L
is convex and its valleys are straight in any unit of time: a `log_shape` b becomes exp(b).
"""

from dataclasses import dataclass

import numpy as np

from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.solver import Derivatives
from bfi_flower.study.study import Study


@dataclass(frozen=True)
class Chart:
    """φ = `scale` θ over the terms that are not per site, and exp θ where `logged`.

    With `counts_events`, the Weibull's term -events log φ stays out of the polynomial, which would
    follow it badly. The number of events goes beside it, and the coordinator adds the term.
    """

    scale: Array
    logged: Mask
    counts_events: bool

    @classmethod
    def of(cls, study: Study) -> "Chart":
        """Returns the chart of a study, from its family's `coordinates`."""
        factors, is_logged, counts_events = study.model.family.coordinates
        scale, logged = np.ones(len(study.terms)), np.zeros(len(study.terms), dtype=bool)
        scale[len(scale) - len(factors) :], logged[-1] = factors, is_logged
        scale, logged = scale[~study.own], logged[~study.own]
        return cls(scale, logged, counts_events and bool(logged.any()))

    def phi(self, theta: Array) -> Array:
        return np.exp(theta, out=theta * self.scale, where=self.logged)

    def theta(self, phi: Array) -> Array:
        return np.log(phi, out=phi / self.scale, where=self.logged)

    def in_theta(self, theta: Array, in_phi: Derivatives, events: float) -> Derivatives:
        """Carries derivatives from φ to θ, and adds the term that was left out."""
        value, gradient, H = in_phi
        slope = np.where(self.logged, self.phi(theta), self.scale)
        gradient = gradient * slope
        H = H * np.outer(slope, slope) + np.diag(gradient * self.logged)
        return value - events * theta[self.logged].sum(), gradient - events * self.logged, H

"""Converts between θ and the coordinates φ in which all sites write their polynomials.

φ is θ, but for a parametric baseline. There the log hazard is made linear in φ, so that -log L
is convex and its valleys are straight in any unit of time: a `log_shape` b becomes exp(b).
"""

from dataclasses import dataclass

import numpy as np

from bfi_flower.families.barrier import Barrier
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.solver import Derivatives
from bfi_flower.study.study import Study


@dataclass(frozen=True)
class Chart:
    """φ = `scale` θ over the terms that are not per site, and exp θ where `logged`.

    The family's `barrier` stays out of the polynomial. Its counts go beside it.
    """

    scale: Array
    logged: Mask
    barrier: Barrier | None
    origin: Array  # a θ from which a solver can set out

    @classmethod
    def of(cls, study: Study) -> "Chart":
        """Returns the chart of a study, from its family's `coordinates`."""
        factors, is_logged, barrier, start = study.model.family.coordinates
        scale, logged = np.ones(len(study.terms)), np.zeros(len(study.terms), dtype=bool)
        scale[len(scale) - len(factors) :], logged[-1] = factors, is_logged
        origin, shared = np.append(np.zeros(len(scale) - len(start)), start), ~study.own
        return cls(scale[shared], logged[shared], barrier if shared[-1] else None, origin[shared])

    def phi(self, theta: Array) -> Array:
        return np.exp(theta, out=theta * self.scale, where=self.logged)

    def theta(self, phi: Array) -> Array:
        return np.log(phi, out=phi / self.scale, where=self.logged)

    def with_barrier(self, phi: Array, without: Derivatives, counts: Array) -> Derivatives:
        """Adds the part that was left out to the derivatives at φ."""
        if not self.barrier:
            return without
        (value, gradient, H), more = without, self.barrier.at(phi, counts)
        return value + float(more[0]), gradient + more[1], H + more[2]

    def room(self, points: Array, shift: Array) -> float:
        """Returns the share of a shift that keeps these points' shape, or gaps, well above zero."""
        lowest, sizes = points.min(axis=0)[self.logged], np.abs(shift[self.logged] + 1e-300)
        share = float((0.5 * lowest / sizes).min(initial=1.0))
        return min(share, self.barrier.room(points, shift)) if self.barrier else share

    def in_theta(self, theta: Array, in_phi: Derivatives, counts: Array | float) -> Derivatives:
        """Adds the part that was left out, and carries the derivatives from φ to θ."""
        value, gradient, H = self.with_barrier(self.phi(theta), in_phi, np.atleast_1d(counts))
        slope = np.where(self.logged, self.phi(theta), self.scale)
        gradient = gradient * slope
        H = H * np.outer(slope, slope) + np.diag(gradient * self.logged)
        return value, gradient, H

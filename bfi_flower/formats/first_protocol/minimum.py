"""The minimum of summed polynomials plus the prior, where there is one that can be trusted."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.joint import joint_map
from bfi_flower.inference.layout import Layout
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.site_sd import Minimum
from bfi_flower.methods.polynomial.tensor import RESOLUTION, evaluate, substituted
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Derivatives, Likelihood

_MOST_STEPS = 100  # a descent that takes more is falling off a polynomial that has no minimum


class Sum(Likelihood):
    """One group's polynomial, as a likelihood in θ.

    With uncentred columns the powers of θ nearly cancel, and the rounding would mislead the
    solver. So the polynomial is first rewritten in powers of the distance from `near`.
    """

    def __init__(self, S: Array, events: float, chart: Chart, near: Array) -> None:
        self._events, self._chart, self._near = events, chart, near
        self._centre = chart.phi(near)
        self._S = substituted(S, self._centre, np.eye(len(near)))

    def start(self, Lambda: Array) -> Array:
        return self._near

    def derivatives(self, theta: Array) -> Derivatives:
        values, gradients, H = evaluate(self._S, (self._chart.phi(theta) - self._centre)[None])
        return self._chart.in_theta(theta, (values[0], gradients[0], H[0]), self._events)


@dataclass
class Objective:
    """The sum over the groups of their polynomials, plus the prior."""

    layout: Layout
    Lambda: Array
    chart: Chart
    tensors: list[Array]
    events: Array

    def minimum(self, starts: Iterable[Array]) -> Minimum | None:
        """From the first start that leads to one. Far from the data the sum is not convex."""
        for start in starts:
            try:
                with np.errstate(all="ignore"):
                    return self._descend(self._descend(start).posterior.theta)
            except (FitError, np.linalg.LinAlgError):
                continue
        return None

    def rounding(self, found: Minimum) -> float:
        """About how many standard errors the rounding of the coefficients may move a minimum.

        The powers of θ nearly cancel for a column whose mean is thousands of times its sd.
        """
        index, posterior, worst = self.layout.index, found.posterior, 0.0
        for S, theta, sd in zip(
            self.tensors, posterior.theta[index], posterior.sd[index], strict=True
        ):
            phi = np.abs(self.chart.phi(theta))
            sd_of_phi = sd * np.where(self.chart.logged, phi, self.chart.scale)
            _, gradient, H = evaluate(np.abs(S) * np.finfo(float).eps + RESOLUTION, phi[None])
            worst = max(worst, gradient[0] @ sd_of_phi, sd_of_phi @ H[0] @ sd_of_phi)
        return worst

    def _descend(self, start: Array) -> Minimum:
        layout = self.layout
        groups = zip(self.tensors, self.events, start[layout.index], strict=True)
        sums = [Sum(S, events, self.chart, near) for S, events, near in groups]
        found = joint_map(layout, sums, self.Lambda, start, _MOST_STEPS)
        return Minimum.at(found, sums, self.Lambda)

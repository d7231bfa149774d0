"""A parabola in the chart for each sum of sites, and the minimum of them all plus the prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bfi_flower.inference.joint import joint_map
from bfi_flower.inference.layout import Layout
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.site_sd import Minimum
from bfi_flower.methods.typical_patients import TypicalPatients
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Derivatives, Likelihood

_MOST_STEPS = 100
# A level with so many events is bent by half. With fewer, the polynomial is too rough a guide to
# the level's gradient, and a full bend would send its estimate far out.
_FEW_EVENTS = 10.0
_LEAST_WEIGHT = 0.5  # for the same reason, a level keeps this share of its curvature


@dataclass
class Quadratic(Likelihood):
    """The parabola with this value, gradient and Hessian at φ = `centre`, as a likelihood in θ."""

    chart: Chart
    counts: Array  # of the chart's barrier
    centre: Array
    value: float
    gradient: Array
    hessian: Array
    patients: TypicalPatients | None = None  # of a log-linear model, by which the parabola bends

    def in_chart(self, phi: Array) -> Derivatives:
        shift = phi - self.centre
        bend = self.hessian @ shift
        rise = float(shift @ (self.gradient + bend / 2))
        if not self.patients:
            return self.value + rise, self.gradient + bend, self.hessian
        slopes = self.patients.weights / (self.patients.weights + _FEW_EVENTS)
        more = self.patients.beyond_parabola(shift, slopes, _LEAST_WEIGHT)
        return self.value + rise + more[0], self.gradient + bend + more[1], self.hessian + more[2]

    def about(self, phi: Array) -> "Quadratic":
        """The same parabola, written about another point. A bent one is kept as it is."""
        if self.patients:
            return self
        value, gradient, _ = self.in_chart(phi)
        return replace(self, centre=phi, value=value, gradient=gradient)

    def derivatives(self, theta: Array) -> Derivatives:
        return self.chart.in_theta(theta, self.in_chart(self.chart.phi(theta)), self.counts)

    def start(self, Lambda: Array) -> Array:
        return self.chart.theta(self.centre)


def lowest(layout: Layout, Lambda: Array, parabolas: Sequence[Quadratic]) -> Minimum:
    """The minimum of the parabolas plus the prior. Raises FitError where there is none."""
    theta = np.zeros(len(layout.names))
    theta[layout.index] = [each.start(Lambda) for each in parabolas]
    # Far from its centre a parabola's terms nearly cancel, and the rounding would mislead the
    # solver. So a second descent uses parabolas that are written about the first one's end.
    for _ in range(2):
        pairs = zip(parabolas, theta[layout.index], strict=True)
        near = [each.about(each.chart.phi(at)) for each, at in pairs]
        posterior = joint_map(layout, near, Lambda, theta, _MOST_STEPS)
        theta = posterior.theta
    return Minimum.at(posterior, near, Lambda)

"""The trustee's side: the point at which the summed polynomial is opened."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.layout import Layout
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.quadratic import Quadratic, lowest
from bfi_flower.methods.polynomial.site_sd import best_sd
from bfi_flower.methods.polynomial.sizes import by_sd, counts_in, shared_terms
from bfi_flower.methods.polynomial.tensor import from_coefficients
from bfi_flower.methods.polynomial.vector import grid
from bfi_flower.models.linalg import Array, Index
from bfi_flower.study.study import Study


@dataclass(frozen=True, eq=False)
class Start:
    """What the trustee tells the coordinator of one sum of sites, besides the derivatives.

    There is a knot for each sd of the grid, and so only one without a random intercept.
    """

    points: Array  # knots by terms: where each knot's polynomial is opened, in the chart
    weights: Array  # of the knots in the one Hessian; they add up to 1, and at most two are not 0
    events: Array  # the counts of the family's barrier, or else one zero
    errors: Array  # the parabola's standard errors, in θ; none where the fit is exact
    level_curvatures: Array  # at each knot, the curvature in the intercept over that of the Hessian

    @classmethod
    def exact(cls, theta: Array) -> "Start":
        """The start at the pooled estimate itself, for a logistic or Poisson model."""
        return cls(theta[None], np.ones(1), np.zeros(1), np.zeros(0), np.ones(1))

    @property
    def knots(self) -> Index:
        """The knots whose gradients are opened."""
        return np.flatnonzero(self.weights)


def choose_starts(
    study: Study, layout: Layout, Lambda: Array, parabolas: Sequence[Array]
) -> list[Start]:
    """A start for each summed parabola: the minimum of all of them plus the prior.

    `layout` has one site for each sum and no own terms, and `Lambda` is the prior on its terms.
    Raises FitError where there is no minimum.
    """
    chart, sds = Chart.of(study), np.array(grid(study))
    sums = [_quadratics(study, each) for each in parabolas]
    try:
        minima = [lowest(layout, Lambda, at_knot) for at_knot in zip(*sums, strict=True)]
    except (FitError, np.linalg.LinAlgError):
        raise FitError(
            "The sum of the sites' parabolas has no minimum: the sites are too small for this "
            "model, a term is barely determined, or a column lies far from zero. Drop or merge "
            'rare terms, give such a column a center under [columns], or use mode = "sealed".'
        ) from None
    weights = np.ones(1)
    if study.random.any():
        weights = _between_knots(sds, best_sd(list(sds), minima, in_error_sds=False)[1].sd)
    errors = np.sqrt(weights @ [each.posterior.sd**2 for each in minima])
    level = study.model.level[~study.own]

    starts = []
    for index, knots in zip(layout.index, sums, strict=True):
        points = np.array([chart.phi(each.posterior.theta[index]) for each in minima])
        curvatures = np.array([level @ each.hessian @ level for each in knots])
        relative = curvatures / (weights @ curvatures) if study.random.any() else np.ones(1)
        starts.append(Start(points, weights, knots[0].counts, errors[index], relative))
    return starts


def parabola_hessian(study: Study, start: Start, parabola: Array) -> Array:
    """The Hessian of one summed parabola and its barrier at the start's sd, in the chart."""
    H = np.tensordot(start.weights, [each.hessian for each in _quadratics(study, parabola)], 1)
    return Chart.of(study).with_barrier(start.points[0], (0.0, 0 * H[0], H), start.events)[2]


def _quadratics(study: Study, parabola: Array) -> list[Quadratic]:
    """One for each sd of the grid, written about the chart's origin."""
    chart, terms = Chart.of(study), shared_terms(study)
    zero, origin, counts = np.zeros(terms), chart.phi(chart.origin), counts_in(study, parabola)
    tensors = (from_coefficients(numbers, terms, 2) for numbers in by_sd(study, parabola))
    return [
        Quadratic(chart, counts, zero, S[0, 0], 2 * S[0, 1:], 2 * S[1:, 1:]).about(origin)
        for S in tensors
    ]


def _between_knots(sds: Array, sd: float) -> Array:
    """Weights on the two knots around `sd`. Neither is zero, so that both gradients are opened."""
    upper = int(np.clip(np.searchsorted(sds, sd), 1, len(sds) - 1))
    share = np.clip((sd - sds[upper - 1]) / (sds[upper] - sds[upper - 1]), 1 / 64, 63 / 64)
    weights = np.zeros(len(sds))
    weights[upper - 1 : upper + 1] = 1 - share, share
    return weights

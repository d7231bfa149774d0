"""The coordinator's side: one Newton step from the trustee's start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.opened import Opened
from bfi_flower.methods.polynomial.quadratic import Quadratic, lowest
from bfi_flower.methods.polynomial.site_sd import RandomIntercept, best_sd
from bfi_flower.methods.polynomial.start import Start
from bfi_flower.methods.polynomial.vector import grid, level_of
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study

_LONGEST_STEP = 30.0  # standard errors
_FIX = 'Drop or merge rare terms, or use mode = "sealed".'


@dataclass(frozen=True)
class OneStep:
    """The result. Each array has an entry for each of the layout's names."""

    posterior: Posterior  # as it is reported, so with s² itself under `variance = "r-bfi"`
    random: RandomIntercept | None
    step: Array  # from the start to the estimate, in standard errors
    distance: Array  # how far the estimate may lie from the pooled fit's, in standard errors
    error_share: Array  # the share by which the standard error may be off

    @property
    def in_doubt(self) -> list[str]:
        """The terms that may be half a standard error off, or have an error 25% off."""
        doubtful = (self.distance > 0.5) | (self.error_share > 0.25)
        return [self.posterior.layout.names[j] for j in np.flatnonzero(doubtful)]


def one_step(
    study: Study,
    layout: Layout,
    Lambda: Array,
    starts: Sequence[Start],
    derivatives: Sequence[Opened],
) -> OneStep:
    """The minimum of the opened parabolas plus the prior, or a FitError with cause and fix.

    `layout` has one site for each sum and no own terms, and `Lambda` is the prior on its terms.
    """
    chart = Chart.of(study)
    sums = [_at_knots(study, *each) for each in zip(starts, derivatives, strict=True)]
    try:
        minima = [lowest(layout, Lambda, at_knot) for at_knot in zip(*sums, strict=True)]
    except (FitError, np.linalg.LinAlgError):
        raise FitError(
            "The sites' polynomial does not curve upward at the trustee's start: the sites are "
            f"too small for this model, or a term is barely determined. {_FIX}"
        ) from None
    best, random = minima[0], None
    if study.random.any():
        best, random = best_sd(grid(study), minima, in_error_sds=False)
    posterior = best.posterior

    began, errors = np.zeros(len(layout.names)), posterior.sd.copy()
    for index, start in zip(layout.index, starts, strict=True):
        began[index] = chart.theta(start.weights @ start.points)
        if start.errors.size:
            errors[index] = start.errors
    step = (posterior.theta - began) / posterior.sd
    if np.abs(step).max() > _LONGEST_STEP:
        raise FitError(
            "The estimate lies far beyond where the sites' polynomial holds: the sites are too "
            f"small, or too unlike, for this model. {_FIX}"
        )
    return OneStep(posterior, random, step, np.abs(step) / 6, np.abs(errors / posterior.sd - 1))


def _at_knots(study: Study, start: Start, opened: Opened) -> list[Quadratic]:
    """A parabola for each sd of the grid.

    The sd changes the Hessian mostly along the intercept, by a factor that the start gives. A knot
    whose gradient is not opened takes that of the nearest knot whose gradient is.
    """
    chart, level, parabolas = Chart.of(study), level_of(study)[~study.own], []
    pull = opened.hessian @ level
    along_level = np.outer(pull, pull) / (pull @ level) if study.random.any() else 0.0
    for knot, (point, value) in enumerate(zip(start.points, opened.values, strict=True)):
        gradient = opened.gradients[np.abs(start.knots - knot).argmin()]
        hessian = opened.hessian + (start.level_curvatures[knot] - 1) * along_level
        parabolas.append(Quadratic(chart, start.events[0], point, value, gradient, hessian))
    return parabolas

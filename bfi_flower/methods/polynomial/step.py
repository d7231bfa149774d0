"""The coordinator's side: one Newton step from the trustee's start."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.doubt import ERROR_FAR, FAR, Signs, Size, doubts
from bfi_flower.methods.polynomial.opened import Opened
from bfi_flower.methods.polynomial.quadratic import Quadratic, lowest
from bfi_flower.methods.polynomial.site_sd import RandomIntercept, best_sd
from bfi_flower.methods.polynomial.sizes import RESCALE, degree
from bfi_flower.methods.polynomial.start import Start
from bfi_flower.methods.polynomial.tensor import RESOLUTION
from bfi_flower.methods.polynomial.vector import grid
from bfi_flower.methods.typical_patients import TypicalPatients, level_terms
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study

_LONGEST_STEP = 30.0  # standard errors
_MOST_ROUNDING = 0.3  # standard errors
_ROUNDING = np.finfo(float).eps / 10  # less than a float's, since the errors partly cancel
_NO_CURVATURE = 1e-9  # no patient has such a level, so its estimate is exactly the prior's
_FIX = (
    "Drop or merge rare terms, give a column that lies far from zero a center under [columns], or "
    'use mode = "sealed".'
)


@dataclass(frozen=True)
class OneStep:
    """The result. Each array has an entry for each of the layout's names."""

    posterior: Posterior  # as it is reported, so with s² itself under `variance = "r-bfi"`
    random: RandomIntercept | None
    step: Array  # from the start to the estimate, in standard errors
    distance: Array  # how far the estimate may lie from the pooled fit's, in standard errors
    error_share: Array  # the share by which the standard error may be off
    failure: str | None = None  # why no step was taken, so that this is only the start

    @property
    def in_doubt(self) -> list[str]:
        """The terms that may be half a standard error off, or have an error 25% off."""
        doubtful = (self.distance > FAR) | (self.error_share > ERROR_FAR)
        return [self.posterior.layout.names[j] for j in np.flatnonzero(doubtful)]


def one_step(
    study: Study,
    layout: Layout,
    Lambda: Array,
    starts: Sequence[Start],
    derivatives: Sequence[Opened],
    size: Size,
) -> OneStep:
    """The minimum of the opened parabolas plus the prior, or the start if that is of no use.

    `layout` has one site for each sum and no own terms, and `Lambda` is the prior on its terms.
    `size` serves only the warning.
    """
    latest = np.zeros(len(layout.names))
    latest[layout.index] = _began(study, starts)
    study.model.check_pooled(layout, latest)
    sums = [_at_knots(study, *each) for each in zip(starts, derivatives, strict=True)]
    try:
        minima = [lowest(layout, Lambda, at_knot) for at_knot in zip(*sums, strict=True)]
    except (FitError, np.linalg.LinAlgError):
        _check_rounding(study, starts, derivatives, [np.abs(each.errors) for each in starts])
        failure = "The sites' polynomial does not curve upward at the trustee's start"
        return _only_the_start(study, layout, latest, starts, failure)
    best, random = minima[0], None
    if study.random.any():
        best, random = best_sd(grid(study), minima, in_error_sds=False)
    posterior = best.posterior
    _check_rounding(study, starts, derivatives, posterior.sd[layout.index])
    signs = _signs(study, posterior, Lambda, starts, derivatives)
    if signs.step.max() > _LONGEST_STEP:
        failure = "The step leads far beyond where the sites' polynomial holds"
        return _only_the_start(study, layout, latest, starts, failure)
    return OneStep(posterior, random, signs.step, *doubts(study, posterior, signs, size))


def _only_the_start(
    study: Study, layout: Layout, theta: Array, starts: Sequence[Start], failure: str
) -> OneStep:
    """The start with its own standard errors, from which a follow-up can go on.

    Raises FitError with a random intercept, which no follow-up can take.
    """
    failure += f": the sites are too small, or too unlike, for this model. {_FIX}"
    errors = _errors_of(layout, starts)
    if study.random.any() or study.model.r_bfi or not np.isfinite(errors).all():
        raise FitError(failure)
    start = Posterior.without_own(layout, theta, np.diag(errors**2))
    ones = np.ones(len(theta))
    return OneStep(start, None, 0 * ones, _LONGEST_STEP * ones, ones, failure)


def _errors_of(layout: Layout, starts: Sequence[Start]) -> Array:
    """The standard errors of the latest start, which rests on the most sums and has the least."""
    errors = np.full(len(layout.names), np.inf)
    for index, start in zip(layout.index, starts, strict=True):
        if start.errors.size:
            errors[index] = np.minimum(errors[index], np.abs(start.errors))
    return errors


def _began(study: Study, starts: Sequence[Start]) -> Array:
    """Returns each sum's start, as θ."""
    return np.array([Chart.of(study).theta(start.weights @ start.points) for start in starts])


def _at_knots(study: Study, start: Start, opened: Opened) -> list[Quadratic]:
    """A parabola for each sd of the grid.

    The sd changes the Hessian mostly along the intercept, by a factor that the start gives. A knot
    whose gradient is not opened takes that of the nearest knot whose gradient is, rescaled so that
    its step is as many standard errors long.
    """
    chart, level, parabolas = Chart.of(study), study.model.level[~study.own], []
    pull, factors = opened.hessian @ level, start.level_curvatures
    patients = _typical_patients(study, start, opened.hessian)
    for knot, (point, value) in enumerate(zip(start.points, opened.values, strict=True)):
        nearest = np.abs(start.knots - knot).argmin()
        gradient, hessian = opened.gradients[nearest], opened.hessian
        if study.random.any():
            along, relative = pull / (pull @ level), factors[knot] / factors[start.knots[nearest]]
            gradient = gradient + (np.sqrt(relative) - 1) * (gradient @ level) * along
            hessian = hessian + (factors[knot] - 1) * np.outer(pull, along)
        parabolas.append(Quadratic(chart, start.events, point, value, gradient, hessian, patients))
    return parabolas


def _typical_patients(study: Study, start: Start, hessian: Array) -> TypicalPatients | None:
    """Those of a log-linear model with a shared intercept, unless its start is the estimate.

    In other models, a plain step cancels a part of the polynomial's own error, and so ends nearer.
    """
    level = study.model.level
    is_shared = level.any() and not (study.own | study.random)[level != 0].any()
    if not (study.model.family.is_log_linear and is_shared and start.errors.size):
        return None
    return TypicalPatients.of(hessian, level_terms(study)[~study.own], level[~study.own])


def _signs(
    study: Study,
    posterior: Posterior,
    Lambda: Array,
    starts: Sequence[Start],
    derivatives: Sequence[Opened],
) -> Signs:
    """Where several sums share a parameter, their steps count by their curvatures in it."""
    layout, began = posterior.layout, _began(study, starts)
    steps = np.abs(posterior.theta[layout.index] - began) / posterior.sd[layout.index]
    curvatures = np.abs([np.diag(opened.hessian) for opened in derivatives])
    total = layout.add_up(curvatures)
    step = layout.add_up(curvatures * steps) / np.where(total > 0, total, 1.0)

    errors = _errors_of(layout, starts)
    change = np.log(posterior.sd / np.where(np.isfinite(errors), errors, posterior.sd))
    prior = np.diag(Lambda)[layout.term_of]
    rests_on_polynomial = np.isfinite(errors) & (total > _NO_CURVATURE)
    pairs = zip(posterior.theta[layout.index], derivatives, strict=True)
    strength = sum(_strength(study, theta, opened.hessian) for theta, opened in pairs)
    return Signs(step, change, np.where(rests_on_polynomial, total + prior, np.inf), strength)


def _strength(study: Study, theta: Array, hessian: Array) -> float:
    """The weighted sum of squares of the linear predictor about its mean."""
    shared = ~study.own
    slopes = theta * (np.flatnonzero(shared) < len(study.model.design.names))
    level = study.model.level[shared]
    if (weight := level @ hessian @ level) > 0:
        slopes = slopes - level * (level @ hessian @ slopes) / weight
    return float(slopes @ hessian @ slopes)


def _check_rounding(
    study: Study, starts: Sequence[Start], derivatives: Sequence[Opened], sds: Iterable[Array]
) -> None:
    for start, opened, sd in zip(starts, derivatives, sds, strict=True):
        if start.errors.size and _is_lost_in_rounding(study, start, opened, sd):
            raise FitError(f"The sites' polynomial is lost in rounding. {RESCALE}")


def _is_lost_in_rounding(study: Study, start: Start, opened: Opened, sd: Array) -> bool:
    """Whether the rounding of the sites' coefficients may move the estimate or its errors.

    The powers of θ nearly cancel for a column whose mean is thousands of times its sd, and the
    coefficients of a tiny column fall below the masks' resolution.
    """
    chart, level = Chart.of(study), study.model.level[~study.own]
    phi, roots = np.abs(start.weights @ start.points), np.sqrt(np.abs(np.diag(opened.hessian)))
    sd = sd * np.where(chart.logged, phi, chart.scale) * (roots > 0)
    rounding = RESOLUTION * (1 + phi.sum()) ** (degree(study) - 1) * sd.sum()
    if (weight := level @ opened.hessian @ level) > 0:
        # The size that a typical row's linear predictor would have if nothing in it cancelled.
        size, spread = 1 + roots @ phi / np.sqrt(weight), roots @ sd
        in_hessian = _ROUNDING * size ** (degree(study) - 2) * spread**2
        rounding += in_hessian * (1 + size * np.sqrt(weight) / spread)
    return bool(rounding > _MOST_ROUNDING)

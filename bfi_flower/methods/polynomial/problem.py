"""What a site approximates: its surface, and a working prior that says where to look.

The working prior is set in the site's own means and sds, so the study's units do not matter. It
decides where the polynomial is most exact, and is no part of the result.
"""

from dataclasses import dataclass, replace

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.hazards import LogLinearHazards
from bfi_flower.methods.polynomial.surfaces import (
    Surface,
    cox_surface,
    gaussian_surface,
    glm_surface,
    looped,
)
from bfi_flower.methods.polynomial.tensor import Stack
from bfi_flower.methods.polynomial.vector import level_of
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.cox import Cox
from bfi_flower.models.gaussian import Gaussian, least_squares, without_variance
from bfi_flower.models.glm import GLM
from bfi_flower.models.hazard import ProportionalHazards
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.solver import Likelihood
from bfi_flower.study.design import Design, Values
from bfi_flower.study.study import Study

# The working prior's sds, and the least that a site doubts its own fit, for sites differ.
LEVEL = -1.0  # the linear predictor of an average row; in medicine most outcomes are rare
LEVEL_SD, LEVEL_DOUBT = 2.0, 0.22
SLOPE_SD, SLOPE_DOUBT = 0.7, 0.05  # for a column of sd 1
HIGHER_ORDER = 0.3  # the share of both that a bend of a spline, a power or an interaction gets
_FEW_SLOPES = 6  # with more, their joint effect is taken to grow no further
SHAPE_SD = 0.35
_SHAPE_TIMES_SPREAD, _STEEPEST_SHAPE = 0.6, 6.0  # death by age has a Weibull shape of about that
_RARE, _MOST_RARITY = 0.2, 1.8  # a level with a smaller share gets a wider prior, up to this
# The factors for a linear model. Its slopes cannot explain more than the outcome's variance, and a
# site's likelihood has heavy tails where the site has a variance of its own.
_LINEAR_SLOPES, _LINEAR_DOUBT = 0.36, 1.4
_REACH = 3.0  # no row counts as more than this many sds from the mean
_SMALL_COX = 40_000  # rows times events, up to which the risk sets are held as a matrix


@dataclass
class Problem:
    """θ = origin + axes z. Under the working prior the z are independent, with mean 0."""

    surface: Surface
    origin: Array
    axes: Array
    sd: Array  # of each z
    doubt: Array  # an sd of each z that no amount of rows takes away
    heavy: Mask  # the z whose prior has heavy tails: not where a wrong model throws fits far out
    joint: Mask  # the slopes whose priors widen together
    rarity: Array  # the factor on each sd in the parabola's belief: above 1 for a rare level
    events: float = 0.0  # the multiple of -log θ[-1] that the surface leaves out
    rising: bool = False  # whether θ[-1] is a Gompertz shape, which no pooled fit has below zero
    counts: GLM | None = None  # the likelihood, if its outcome may be overdispersed


def exact_likelihood(study: Study, values: Values, X: Array) -> tuple[Likelihood, Array]:
    """The site's likelihood, and the precision of the combined prior on its own terms."""
    model, Lambda = study.model, study.combined_prior
    try:
        likelihood = model.likelihood(values, X)
    except FitError:
        likelihood = _imperfect(study, values, X)
    if isinstance(likelihood, Gaussian) and model.r_bfi:
        likelihood = replace(likelihood, variance_penalty=Lambda[-1, -1] * study.own[-1])
        Lambda = without_variance(Lambda)
    return likelihood, Lambda[np.ix_(study.own, study.own)]


def _imperfect(study: Study, values: Values, X: Array) -> Gaussian:
    """A linear model that fits perfectly has no variance, and a likelihood without bound.

    Its RSS is raised by the sum of squares of its outcome, so that it counts, but little.
    """
    y = study.model.response_less_offset(values)
    centre = least_squares(X.T @ X, y @ X)
    r = y - X @ centre
    return Gaussian(len(y), X.T @ X, centre, r @ X, float(r @ r) + len(y) * _spread(y) ** 2)


def _spread(x: Array, weights: Array | None = None) -> float:
    """The sd; for a constant, its size."""
    size = float(np.abs(x).max())
    sd = float(np.sqrt(np.average((x - np.average(x, weights=weights)) ** 2, weights=weights)))
    return sd if sd > 1e-9 * size else size or 1.0


def _unit(column: Array, weights: Array) -> float:
    """The change of a column for which an effect of `SLOPE_SD` is usual.

    That is its sd. But a rare level, or an outlier, has no larger an effect for being rare.
    """
    low, high = column.min(), column.max()
    if ((column == low) | (column == high)).all():
        return _spread(np.array([low, high]))
    return max(_spread(column, weights), np.abs(column - weights @ column).max() / _REACH)


def pose(study: Study, likelihood: Likelihood, values: Values, X: Array) -> Problem:
    patients = by_patient(values)
    weights = patients.spread(np.full(patients.n, 1 / patients.n))  # each patient counts once
    problem = _for_slopes(study, looped(likelihood), X, weights)
    if isinstance(likelihood, GLM):
        problem.surface = glm_surface(likelihood)
        problem.counts = likelihood if study.model.family.outcome == "count" else None
        offset = 0.0 if likelihood.offset is None else likelihood.offset.mean()
        problem.origin = (LEVEL - offset) * level_of(study)
    elif isinstance(likelihood, Gaussian):
        _for_gaussian(problem, study, likelihood, study.model.response(values))
    elif isinstance(likelihood, ProportionalHazards):
        _for_hazards(problem, study, likelihood, patients.n)
    elif isinstance(likelihood, Cox):
        _for_cox(problem, study, values, X)
    else:
        problem.origin = likelihood.start(study.combined_prior)
    return problem


def _for_slopes(study: Study, surface: Surface, X: Array, weights: Array) -> Problem:
    """One axis for the level, and one for each column that leaves an average row as it is."""
    d, p, level = len(study.terms), X.shape[1], level_of(study)
    axes, sd, doubt = np.eye(d), np.full(d, SHAPE_SD), np.full(d, SLOPE_DOUBT)
    share = np.sqrt(_FEW_SLOPES / max(p - level[:p].sum(), _FEW_SLOPES))
    sd[:p], doubt[:p] = share * SLOPE_SD, share * SLOPE_DOUBT
    centred = level.any() or study.model.is_survival
    for j, column in enumerate(X.T):
        if centred and (lower := _lower_order(study.model.design, j)):
            # Such a column is nearly a sum of the lower ones, so its coefficient can be huge.
            root, below = np.sqrt(weights), X[:, lower] - weights @ X[:, lower]
            slopes = np.linalg.lstsq(below * root[:, None], column * root, rcond=1e-9)[0]
            rest = column - below @ slopes
            if np.ptp(rest) > 1e-6 * np.ptp(column):
                axes[lower, j], column = -slopes, column - X[:, lower] @ slopes
            sd[j], doubt[j] = HIGHER_ORDER * sd[j], HIGHER_ORDER * doubt[j]
        scale = _unit(column, weights) if centred else np.sqrt(weights @ column**2) or 1.0
        axes[:, j] = (axes[:, j] - weights @ column * level) / scale
    heavy = np.full(d, study.model.family.outcome == "binary")
    joint = heavy.copy()
    if level.any():
        first = level.argmax()
        axes[:, first], sd[first], doubt[first] = level, LEVEL_SD, LEVEL_DOUBT
        joint[first] = False
    rarity, shares = np.ones(d), weights @ X
    if study.model.is_survival or study.model.family.outcome == "count":  # rates have no ceiling
        is_level = ((X == 0) | (X == 1)).all(axis=0) & (shares > 0)
        rarity[:p][is_level] = np.clip(np.sqrt(_RARE / shares[is_level]), 1.0, _MOST_RARITY)
    return Problem(surface, np.zeros(d), axes, sd, doubt, heavy, joint, rarity)


def _lower_order(design: Design, j: int) -> list[int]:
    """The earlier columns that are made from column j's sources. None if j is an indicator."""
    sources = [{part.factor.column for part in parts} for parts in design.products[: j + 1]]
    if all(design.levels(part.factor) for part in design.products[j]):
        return []
    return [k for k in range(j) if sources[k] and sources[k] <= sources[j]]


def _for_gaussian(problem: Problem, study: Study, model: Gaussian, y: Array) -> None:
    """All is in units of the outcome's sd, and the level is about its mean."""
    level = level_of(study)
    mean = level[:-1] @ (model.XtX @ model.centre + model.Xtr) / model.n
    problem.surface = gaussian_surface(model)
    problem.axes[:-1] *= _spread(y)
    problem.sd[:-1][problem.sd[:-1] < LEVEL_SD] *= _LINEAR_SLOPES
    problem.doubt *= _LINEAR_DOUBT
    problem.origin = mean * level
    problem.origin[-1], problem.sd[-1] = 2 * np.log(_spread(y)), LEVEL_SD


def _for_cox(problem: Problem, study: Study, values: Values, X: Array) -> None:
    model = study.model
    event, (*entry, stop) = model.response(values), (values[name] for name in model.times)
    if len(X) * event.sum() <= _SMALL_COX:
        start, offset = entry[0] if entry else None, model.design.offset(values)
        problem.surface = cox_surface(X, stop, event, start, offset, model.efron)


def _centred(model: ProportionalHazards, level: Array) -> Surface:
    """Its surface, with the columns' means moved into the level, so that exp x'β stays finite."""
    mean = model.X.mean(axis=0)
    T = np.eye(len(level))
    T[:, : len(mean)] += np.outer(level, mean)
    centred = looped(replace(model, X=model.X - mean))

    def surface(points: Array) -> Stack:
        values, gradients, H = centred(points @ T.T)
        return values, gradients @ T, T.T @ H @ T

    return surface


def _usual_shape(entry: Array, stop: Array) -> float:
    """A Weibull shape of 1, or more where the time at risk lies far from zero, as ages do."""

    def integrals(t: Array) -> Array:  # of 1, log t and log² t, from 0
        log = np.log(np.where(t > 0, t, 1.0))
        return np.array([t, t * (log - 1), t * ((log - 1) ** 2 + 1)]).sum(axis=1)

    time, first, second = integrals(stop) - integrals(entry)
    spread = np.sqrt(max(second / time - (first / time) ** 2, 1e-12))
    return float(np.clip(_SHAPE_TIMES_SPREAD / spread, 1.0, _STEEPEST_SHAPE))


def _for_hazards(problem: Problem, study: Study, model: ProportionalHazards, n: int) -> None:
    """The level is the log of the events that an average patient is expected to have."""
    p, level, chart = model.X.shape[1], level_of(study), Chart.of(study)
    own_shape = study.terms[-1] == "log_shape" and study.own[-1]  # its prior is on θ, not on φ
    linear = None if own_shape else LogLinearHazards.of(model)
    if linear is None:
        problem.surface = _centred(model, level)
        problem.origin = model.start(study.combined_prior)
    else:
        problem.surface, problem.origin[p:] = linear, linear.constant
        problem.events = model.event.sum() * chart.counts_events
        problem.heavy[-1] = chart.counts_events
        if chart.counts_events and model.entry is not None:
            problem.origin[-1] = problem.axes[-1, -1] = _usual_shape(model.entry, model.stop)
    H = problem.surface(problem.origin[None])[2][0]
    expected = level @ H @ level
    if not expected > 0:  # nobody was followed for any time
        return
    problem.origin += (LEVEL - np.log(expected / n)) * level
    for j in range(p + 1, len(level)):
        problem.axes[:, j] -= H[j] @ level / expected * level
        if linear is not None and not chart.counts_events:  # a piece, or a power of the time
            problem.sd[j] = SLOPE_SD
            problem.axes[:, j] /= 1.0 if level[j] else np.sqrt(H[j, j] / expected)
    if linear is not None and chart.logged.any() and not chart.counts_events:
        problem.rising = True
        problem.origin += SLOPE_DOUBT * problem.axes[:, -1]

"""What a site sends in the second round of [impute], beside its answer for one completed table."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bfi_flower.errors import FitError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.posterior import part
from bfi_flower.models.along import Along
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array, Mask, damped, solve
from bfi_flower.models.solver import Likelihood, fit_map
from bfi_flower.payload.fields import Field, Numbers, Statistic
from bfi_flower.study.anchor import anchor_at, bounded_likelihood
from bfi_flower.study.design import Values
from bfi_flower.study.exact_fits import pooled_variance
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.study import Study
from bfi_flower.tables.gaps import imputations_of

# The anchor counts as much as this many of the site's patients: for the level, and for each term.
_ANCHOR_FOR_LEVEL, _ANCHOR_FOR_TERM = 20, 10
GRADIENTS, CURVATURE = "imputed gradients", "imputed curvature"
# In the place of those, a trustee opens their mean and a root of their covariance.
MEAN_GRADIENT, SCATTER_OF_GRADIENTS = "mean imputed gradient", "scatter of imputed gradients"
MOVEMENTS = "imputed movements"

_FOR_IMPUTATION = 0.3
_LARGEST = 1e25


class Point(NamedTuple):
    """A site's guess at the pooled estimate."""

    origin: Array
    effects: Array  # the site's own and random ones, from there
    whole: Array


def evaluation_point(study: RoundStudy, site: str, values: Values, X: Array) -> Point:
    """Return the point at which a site takes the gradients of its completed tables.

    The anchor is the complete-case estimate, which can be far off. So the site moves it towards
    its own completed table, and the further the more patients it has.
    """
    likelihood, d = bounded_likelihood(study, values, X), len(study.terms)
    anchor = anchor_at(study, site, study.first_estimate)
    if study.own.any():
        anchor[study.own] = likelihood.start(study.combined_prior)[study.own]
    E, prior = site_effects(study, study.own)
    effects = best_moves(likelihood, anchor, E, prior, np.zeros(E.shape[1]))
    H = positive(likelihood.derivatives(anchor + E @ effects)[2]) / len(X)
    level = study.model.level[:, None]
    pull = block_diag(_ANCHOR_FOR_TERM * d * H, _ANCHOR_FOR_LEVEL * level.T @ H @ level)
    pull = damped(pull, 1e-6) + np.diag(np.diag(pull) == 0)
    directions, start = np.hstack([np.eye(d), level, E]), np.append(np.zeros(d + 1), effects)
    moves = best_moves(likelihood, anchor, directions, block_diag(pull, prior), start)
    origin = anchor + directions[:, : d + 1] @ moves[: d + 1]
    return Point(origin, moves[d + 1 :], anchor + directions @ moves)


def site_effects(study: RoundStudy, own: Mask) -> tuple[Array, Array]:
    """The directions of these own terms and of the random effects, with their prior precision."""
    random, sds = study.random_effects
    directions = np.hstack([np.eye(len(own))[:, own], random])
    return directions, block_diag(part(study.combined_prior, own, own), np.diag(sds**-2))


def positive(H: Array) -> Array:
    """A likelihood that is not convex can curve downward, away from its maximum."""
    scale = np.sqrt(np.abs(np.diag(H)))
    scale[scale == 0] = 1.0
    sizes, vectors = np.linalg.eigh(np.nan_to_num(H / np.outer(scale, scale)))
    return (vectors * np.abs(sizes)) @ vectors.T * np.outer(scale, scale)


def best_moves(
    likelihood: Likelihood, theta: Array, directions: Array, prior: Array, start: Array
) -> Array:
    """The best moves from θ along these directions, under that prior; or else `start`."""
    with suppress(FitError):
        if start.size:
            return fit_map(Along(likelihood, theta, directions, start, 1e-4), prior)[0]
    return start


@dataclass(frozen=True)
class ImputedGradients(Statistic):
    """For each imputation, its gradient less that of the table that is fitted.

    Only the incomplete patients differ between the tables, so these differences change little with
    θ. They are taken near the pooled estimate, and are sent as lines in θ with one common slope:
    the mean difference of the Hessians. So their mean is known where the estimate turns out to be.
    """

    trustee_only: bool = False

    def fields(self, study: Study) -> list[Field]:
        field, d = partial(Field, trustee_only=self.trustee_only), int((~study.hidden_terms).sum())
        of_slope = f"how the fit's slope differs in each of the {study.imputations} imputations"
        of_curvature = "how its curvature differs in them, on average"
        if self.trustee_only:
            of_slope += "; only the mean and the covariance of that are opened"
            of_curvature += "; that is never opened"
        of_movements = "two sums that show how many patients the imputations differ in"
        return [
            field(GRADIENTS, of_slope, width=study.imputations * d),
            field(CURVATURE, of_curvature, width=d, symmetric=True),
            *[field(MOVEMENTS, of_movements, width=2)] * self.trustee_only,
        ]

    @np.errstate(all="ignore")
    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        assert isinstance(study, RoundStudy)
        d, moved = int((~study.hidden_terms).sum()), np.zeros(1)
        gradients, curvature = np.zeros((study.imputations, d)), np.zeros((d, d))
        if _differ(study, values):
            point = evaluation_point(study, fit.site, values, np.asarray(X))
            gradients, curvature = _differences(study, point, values, np.asarray(X))
            moved = movements(study, point, values) if self.trustee_only else moved
        sums = np.array([moved.sum(), moved @ moved])
        if not all((np.abs(x) < _LARGEST).all() for x in (gradients, curvature, sums)):
            raise FitError("The imputed values are out of range. Give their columns a range.")
        return {GRADIENTS: gradients.ravel(), CURVATURE: curvature, MOVEMENTS: sums}


def _imputed(study: Study, values: Values) -> dict[str, Array]:
    names = (name for name in study.model.columns if imputations_of(name) in values)
    return {name: values[imputations_of(name)] for name in names}


def _differ(study: Study, values: Values) -> bool:
    return any((x != values[name][:, None]).any() for name, x in _imputed(study, values).items())


def _tables(study: Study, values: Values) -> Iterator[tuple[Values, Array]]:
    """Each of the m imputations, with its design."""
    imputed, n = _imputed(study, values), len(values[study.model.outcome])
    for k in range(study.imputations):
        table = {**values, **{name: x[:, k] for name, x in imputed.items()}}
        yield table, study.model.design.matrix(table, n)


def movements(study: Study, point: Point, values: Values) -> Array:
    """Return each row's weight in the differences between the completed tables.

    It is the mean square of the change in its residual. If a few rows had nearly all of that
    weight, the differences would show their covariates.
    """
    model, n = study.model, len(values[study.model.outcome])

    def residuals(table: Values, X: Array) -> Array:
        return model.family.residuals(model.observations(table, X), point.whole)

    first = residuals(values, model.design.matrix(values, n))
    squares = ((residuals(*each) - first) ** 2 for each in _tables(study, values))
    return np.asarray(sum(squares, np.zeros(n)) / study.imputations)


def effective_patients_needed(study: Study) -> float:
    """How many patients' movements hide one among them. More imputations average them away."""
    return max(len(study.terms), _FOR_IMPUTATION * study.imputations)


def gradients_at(study: Study, numbers: Mapping[str, Array], theta: Array) -> Array:
    """Return the m differences at θ, from a site's fields or from their sum."""
    gradients = numbers[GRADIENTS].reshape(study.imputations, len(theta))
    return gradients + numbers[CURVATURE] @ _without_variance(study, theta)


def unit_of(study: Study, theta: Array) -> Array:
    """The gradients of a linear model are sent at an error variance of 1, unless each site has one.

    The pooled variance is not known yet, and the complete patients' may be far from it.
    """
    return np.ones(theta.shape[:-1]) if study.own[-1] else study.model.family.dispersion(theta)


def _without_variance(study: Study, theta: Array) -> Array:
    """In the unit of `unit_of`, a gradient does not depend on the variance."""
    return np.where(pooled_variance(study)[~study.hidden_terms], 0.0, theta)


def _differences(study: RoundStudy, point: Point, values: Values, X: Array) -> tuple[Array, Array]:
    """Return the m differences of the gradient at θ = 0, and their slope in θ.

    The site's own and random effects are fitted to each table, since an imputation can move them
    far. Each difference is the one that gives the same Newton step under the first table's Hessian.
    """
    E, prior = site_effects(study, study.own)

    def at_its_effects(table: Values, X: Array) -> tuple[Array, Array, Array, Array]:
        likelihood = bounded_likelihood(study, table, X)
        effects = best_moves(likelihood, point.origin, E, prior, point.effects)
        _, gradient, H = likelihood.derivatives(point.origin + E @ effects)
        return effects, gradient, H, H @ _elimination(H, E, prior)

    effects, first, H, profiled = at_its_effects(values, X)
    gradients, curvature = np.empty((study.imputations, len(first))), -profiled
    for k, table in enumerate(_tables(study, values)):
        moved, gradient, _, other = at_its_effects(*table)
        gradients[k] = gradient - first - H @ E @ (moved - effects)
        curvature = curvature + other / len(gradients)
    sent, unit = ~study.hidden_terms, unit_of(study, point.origin)
    gradients = (
        unit * gradients @ _elimination(H, *site_effects(study, study.hidden_terms))[:, sent]
    )
    curvature = unit * part(curvature + curvature.T, sent, sent) / 2
    return gradients - curvature @ _without_variance(study, point.origin[sent]), curvature


def _elimination(H: Array, E: Array, prior: Array) -> Array:
    """How the site's point moves with θ, where the effects along E are fitted anew."""
    if not E.size:
        return np.eye(len(H))
    return np.eye(len(H)) - E @ solve(damped(positive(E.T @ H @ E) + prior, 1e-12), E.T @ H)

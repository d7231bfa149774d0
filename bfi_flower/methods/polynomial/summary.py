"""The site's side: its rows as polynomials that add up over sites."""

from contextlib import suppress

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.methods.polynomial import sizes
from bfi_flower.methods.polynomial.belief import Belief, believe
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.effects import integrated, profiled
from bfi_flower.methods.polynomial.problem import exact_likelihood, pose
from bfi_flower.methods.polynomial.projection import project
from bfi_flower.methods.polynomial.tensor import LARGEST, coefficients, substituted
from bfi_flower.methods.polynomial.vector import grid
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Stack, Surface
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

_POINTS, _PARABOLA_POINTS = 256, 32
_POINTS_FOR_EACH_SD = 128  # of a random intercept's grid
_LARGE_SITE_POINTS = 48  # its belief is so narrow that more would change nothing
_LARGE_SITE = 20_000  # patients, from which the fourth derivatives come from a sample
_SAMPLE_ROWS = 5000


def site_summary(study: Study, values: Values, X: Array) -> tuple[Array, Array]:
    """The site's `parabola` and `polynomial`, as `sizes` describes them.

    The same rows give the same numbers. No rows make it fail: a site whose numbers the masks
    cannot hold sends a flag, which the trustee reports.
    """
    parabola = np.zeros(sizes.parabola_size(study))
    polynomial = np.zeros(sizes.polynomial_size(study))
    if not len(X):
        return parabola, polynomial
    with suppress(FitError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        found = _summary(study, values, X)
        if all((np.abs(vector) < LARGEST).all() for vector in found):
            return found
    parabola[sizes.FAILED] = 1.0
    return parabola, polynomial


def _summary(study: Study, values: Values, X: Array) -> tuple[Array, Array]:

    likelihood, own_prior = exact_likelihood(study, values, X)
    problem = pose(study, likelihood, values, X)
    beliefs = believe(problem, study.own, own_prior, by_patient(values).n)
    surface, counts = problem.for_polynomial()
    by_sd = _tensors(study, values, X, surface, beliefs, own_prior)
    to_theta = np.diag(1 / Chart.of(study).scale)

    def in_chart(degree: int) -> Array:
        tensors = (substituted(each[degree], np.zeros(len(to_theta)), to_theta) for each in by_sd)
        return np.concatenate([coefficients(S) for S in tensors])

    return np.concatenate([[0.0], counts, in_chart(2)]), in_chart(sizes.degree(study))


def _tensors(
    study: Study,
    values: Values,
    X: Array,
    surface: Surface,
    beliefs: tuple[Belief, Belief],
    own_prior: Array,
) -> list[dict[int, Array]]:
    """For each sd of the grid, the tensors of the parabola and of the polynomial, by degree."""
    own, effect, (belief, wide) = study.own, study.random.astype(float), beliefs
    wanted, d = (2, sizes.degree(study)), int((~own).sum())
    patients = by_patient(values).n
    is_large = patients >= _LARGE_SITE and study.model.family.steepness > 0
    for_cubic = _POINTS_FOR_EACH_SD if effect.any() else _LARGE_SITE_POINTS if is_large else _POINTS
    # An entry of the Hessian has d (d + 1) / 2 slopes, and a pair of points gives one equation.
    for_quartic = max(for_cubic, _POINTS // 2, 5 * d * (d + 1) // 4 if is_large else 2 * d * d)
    sample = _sampled(study, values, X) if is_large and 4 in wanted else None
    count = for_quartic if 4 in wanted and not is_large else for_cubic

    def shared(whole: Surface, sd: float) -> Surface:
        marginal = integrated(whole, effect, sd, belief.mean)
        return profiled(marginal, own, own_prior, belief.mean) if own.any() else marginal

    by_sd = []
    for sd in grid(study):
        rough = (shared(sample, sd), for_quartic) if sample else None
        where = belief.widened(sd * effect).of(~own).turned(patients)
        whole = shared(surface, sd)
        # The values at the sds of a grid are compared, so they must all be found in one way.
        by_sd.append(project(whole, where, wanted, count, rough, is_large and not effect.any()))
        if wide is not belief:
            where = wide.widened(sd * effect).of(~own).turned(patients)
            by_sd[-1] |= project(whole, where, [2], _PARABOLA_POINTS)
    return by_sd


def _sampled(study: Study, values: Values, X: Array) -> Surface:
    """About the site's surface, from some of its patients."""
    patients = by_patient(values)
    drawn = np.random.default_rng(0).permutation(patients.n) < _SAMPLE_ROWS
    rows = np.flatnonzero(patients.to_rows(drawn))
    few = {name: column[rows] for name, column in values.items()}
    likelihood = exact_likelihood(study, few, X[rows])[0]
    surface = pose(study, likelihood, few, X[rows]).for_polynomial()[0]
    weight = patients.n / _SAMPLE_ROWS

    def scaled(points: Array) -> Stack:
        heights, gradients, H = surface(points)
        return weight * heights, weight * gradients, weight * H

    return scaled

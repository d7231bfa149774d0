"""The site's side: its rows as polynomials that add up over sites, and its own terms afterwards."""

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.blocks import eliminate
from bfi_flower.models.gaussian import R_BFI_FACTOR
from bfi_flower.models.linalg import Array
from bfi_flower.refinement.polynomial.belief import believe
from bfi_flower.refinement.polynomial.chart import Chart
from bfi_flower.refinement.polynomial.effects import integrated, profiled, settle
from bfi_flower.refinement.polynomial.mixed_linear import site_numbers
from bfi_flower.refinement.polynomial.problem import exact_likelihood, pose
from bfi_flower.refinement.polynomial.projection import project
from bfi_flower.refinement.polynomial.surfaces import looped
from bfi_flower.refinement.polynomial.tensor import coefficients, substituted
from bfi_flower.refinement.polynomial.vector import (
    GRID,
    HEADER,
    degrees,
    grid,
    is_mixed_linear,
    size,
)
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

__all__ = ["GRID", "degrees", "own_terms", "site_polynomials", "size"]

_LARGEST = 2.0**111  # what the masks' fixed point holds
POINTS = 128


def site_polynomials(study: Study, values: Values, X: Array) -> dict[int, Array]:
    """For each of `degrees(study)`, a vector of `size(study, degree)` that adds up over sites.

    The same rows give the same numbers. No rows make it fail: a site whose numbers the masks
    cannot hold sends a flag, which `fit_polynomials` reports. `vector` has the layout.
    """
    try:
        with np.errstate(all="ignore"):
            vectors = _vectors(study, values, X)
    except (FitError, np.linalg.LinAlgError):
        vectors = {degree: np.full(size(study, degree), np.nan) for degree in degrees(study)}
    for vector in vectors.values():
        if not (np.abs(vector) < _LARGEST).all():
            vector[0], vector[1:] = 1.0, 0.0
    return vectors


def _vectors(study: Study, values: Values, X: Array) -> dict[int, Array]:
    own, chart, wanted = study.own, Chart.of(study), degrees(study)
    if not wanted:
        return {}
    if is_mixed_linear(study):
        offset = study.model.design.offset(values)
        y = study.model.response(values) - (0.0 if offset is None else offset)
        return {3: np.append(np.zeros(HEADER), site_numbers(X, y, own, grid(study)))}
    likelihood, own_prior = exact_likelihood(study, values, X)
    problem = pose(study, likelihood, values, X)
    belief = believe(problem, own, own_prior, len(X))
    effect, d = study.random * 1.0, int((~own).sum())
    parts = {degree: [np.array([0.0, problem.events])] for degree in wanted}
    for sd in grid(study):
        surface = integrated(problem.surface, effect, sd, belief.mean)
        if own.any():
            surface = profiled(surface, own, own_prior, belief.mean)
        count = max(POINTS, 2 * d * d) if 4 in wanted else max(POINTS, 4 * d)
        tensors = project(surface, belief.widened(sd * effect).of(~own), wanted, count)
        for degree, S in zip(wanted, tensors, strict=True):
            in_phi = substituted(S, np.zeros(d), np.diag(1 / chart.scale))
            parts[degree].append(coefficients(in_phi))
    return {degree: np.concatenate(each) for degree, each in parts.items()}


def own_terms(
    study: Study,
    values: Values,
    X: Array,
    shared: Array,
    shared_cov: Array,
    random_sd: float = 0.0,
) -> tuple[Array, Array]:
    """A site's own terms and their sds, from its exact likelihood and the published others.

    `shared` and `shared_cov` are over the terms that are not per site, with the site's own group's
    entries. `random_sd` is the published sd of a random intercept.
    """
    own = study.own
    if not own.any():
        return np.zeros(0), np.zeros(0)
    likelihood, prior = exact_likelihood(study, values, X)
    with np.errstate(all="ignore"):
        theta = likelihood.start(study.combined_prior)
        theta[~own] = shared
        surface = integrated(looped(likelihood), study.random * 1.0, random_sd, theta)
        E = np.eye(len(own))[:, own]
        best, (_, _, H) = settle(surface, (theta * ~own)[None], E, prior, theta[None, own], 1e-12)
    own_cov, gain, _ = eliminate(H[0] + E @ prior @ E.T, own)
    estimates, sds = best[0], np.sqrt(np.diag(own_cov + gain @ shared_cov @ gain.T))
    if study.model.r_bfi and own[-1]:  # as `Posterior.as_r_bfi`
        estimates[-1], sds[-1] = np.exp(estimates[-1]), sds[-1] / abs(R_BFI_FACTOR)
    return estimates, sds

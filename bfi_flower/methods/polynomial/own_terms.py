"""A site's own terms, which no sum holds, from its rows and the published result."""

import numpy as np

from bfi_flower.families.likelihoods.least_squares import R_BFI_FACTOR
from bfi_flower.inference.closed_form import own_sds
from bfi_flower.inference.posterior import eliminate
from bfi_flower.methods.polynomial.effects import integrated, settle
from bfi_flower.methods.polynomial.problem import exact_likelihood
from bfi_flower.methods.robust.own_terms import own_robust_variances
from bfi_flower.models.linalg import Array
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study


@np.errstate(all="ignore")
def own_terms(
    study: Study, values: Values, X: Array, shared: Array, shared_cov: Array, random_sd: float
) -> tuple[Array, Array]:
    """The estimates and their sds, by the site's exact likelihood with the other terms held.

    `shared` and `shared_cov` are as published, over the terms that are not per site, with the
    site's own group's entries. `random_sd` is that of a random intercept, or zero.
    """
    own, r_bfi = study.own, study.model.r_bfi
    if r_bfi and not own[-1]:  # undo `Posterior.as_r_bfi`
        factor = np.append(np.ones(len(shared) - 1), R_BFI_FACTOR)
        shared = np.append(shared[:-1], np.log(shared[-1]))
        shared_cov = shared_cov * np.outer(factor, factor)

    likelihood, prior = exact_likelihood(study, values, X)
    theta = likelihood.start(study.combined_prior)
    theta[~own] = shared
    surface = integrated(likelihood.surface(), study.random.astype(np.float64), random_sd, theta)
    E = np.eye(len(own))[:, own]
    best, (_, _, H) = settle(surface, (theta * ~own)[None], E, prior, theta[None, own], 1e-12)
    own_cov, gain, _ = eliminate(H[0] + E @ prior @ E.T, own)
    theta[own] = estimates = best[0]
    sds = own_sds(own_cov, gain, shared_cov, own_robust_variances(study, values, X, theta))
    if r_bfi and own[-1]:
        estimates[-1], sds[-1] = np.exp(estimates[-1]), sds[-1] / abs(R_BFI_FACTOR)
    return estimates, sds

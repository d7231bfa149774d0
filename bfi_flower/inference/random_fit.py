"""`term = "random"`: independent normal site effects, from the sites' likelihoods."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtrc

from bfi_flower.errors import FitError, StudyError
from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.joint import site_derivatives
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.marginal import Marginal, Parabolas
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.profile import LEVEL, Profile
from bfi_flower.inference.quadrature import matched_parabolas
from bfi_flower.inference.random_effects import FEWEST_SITES, RandomEffects, SiteEffects
from bfi_flower.models.linalg import Array, Index, apply
from bfi_flower.models.solver import Likelihood
from bfi_flower.text import listing

# Renewing exact parabolas costs nothing, and any others take a pass of quadrature.
_EXACT_TOLERANCE = 1e-5
Renewal = tuple[Callable[[Sequence[Likelihood], Marginal], Parabolas], float]  # with its tolerance


def _recentred(sites: Sequence[Likelihood], fit: Marginal) -> Parabolas:
    """Likelihoods that are parabolas already, taken about the fixed terms of `fit`."""
    theta = fit.posterior.theta
    values, gradients, _ = site_derivatives(sites, theta[fit.parabolas.layout.index])
    return replace(fit.parabolas, theta=theta, value=values.sum(), gradients=gradients)


BY_QUADRATURE: Renewal = matched_parabolas, 1e-2
OF_PARABOLAS: Renewal = _recentred, _EXACT_TOLERANCE


def fit_random(
    fixed: Posterior,
    sites: Sequence[Likelihood],
    Lambda: Array,
    random: Sequence[int],
    linear: Sequence[LeastSquares],
    renewal: Renewal = BY_QUADRATURE,
) -> tuple[Posterior, RandomEffects]:
    """Fits the fixed terms, and a site effect on each term that is numbered in `random`.

    `fixed` is the fit of the same `sites` without the effects, in whose layout those terms are
    shared. `linear` holds the same sites if they are a linear model's, and is otherwise empty.
    A linear model is fitted by REML, and any other by maximum likelihood. The fixed
    terms keep their prior `Lambda`, and the sds have none.
    """
    u = np.array(random, dtype=np.intp)
    terms = tuple(fixed.layout.terms[j] for j in u)
    try:
        profile, start = _set_out(fixed, sites, Lambda, u, linear, renewal)
        best = profile.best(start)
        statistic, lower, upper = np.array([_inference(profile, best, j) for j in range(len(u))]).T
        df = best.degrees_of_freedom()
    except (FitError, np.linalg.LinAlgError):
        raise FitError(
            f"The sites do not settle how much {listing(terms)} varies between them. Too few may "
            'have both outcomes, or values that vary. Make it shared, or let it vary by "site".'
        ) from None
    effects = SiteEffects(best.effects, best.effect_cov, best.effect_gain)
    sd = np.sqrt(best.variances)
    return best.posterior, RandomEffects(terms, sd, lower, upper, statistic, df, effects)


def _set_out(
    fixed: Posterior,
    sites: Sequence[Likelihood],
    Lambda: Array,
    u: Index,
    linear: Sequence[LeastSquares],
    renewal: Renewal,
) -> tuple[Profile, Marginal]:
    layout, theta = fixed.layout, fixed.theta
    if linear:
        n = np.array([site.n for site in linear], dtype=float)
        if len(layout.terms) - 1 in u or n.sum() <= len(sites) * len(u):
            raise StudyError(
                "A linear model's error variance cannot be random, and needs more rows than there "
                "are site effects. Make fewer terms random."
            )
        parabolas = linear_parabolas(linear, layout, Lambda, u, theta, n)
    else:
        values, gradients, H = site_derivatives(sites, theta[layout.index])
        parabolas = Parabolas(layout, Lambda, u, theta, values.sum(), gradients, H)

    information = parabolas.H[:, u, u]
    for j, informed in zip(u, (information > 1e-9 * information.max(axis=0)).T, strict=True):
        if layout.varies_by[j] is not None:
            raise StudyError(f"{layout.terms[j]} cannot be random and also vary by a group.")
        if informed.sum() < FEWEST_SITES:
            raise StudyError(
                f"A random {layout.terms[j]} needs {FEWEST_SITES} sites or more with data on it, "
                f'and has {informed.sum()}. Add sites, or let it vary by "site".'
            )
    unit = 1 / information.mean(axis=0)
    if linear:
        profile = Profile(partial(renewed_variances, linear), unit, _EXACT_TOLERANCE)
    else:
        profile = Profile(partial(renewal[0], sites), unit, renewal[1])
    return profile, Marginal(parabolas, unit)


def _inference(profile: Profile, best: Marginal, j: int) -> tuple[float, float, float]:
    """Twice the log-likelihood ratio against an sd of zero for term j, and the sd's interval."""
    statistic = 0.0
    if best.variances[j] > 0:
        statistic = max(2 * (profile.best(best, zero=j).value - best.value), 0.0)
    lower = profile.bound(best, j, upper=False) if chdtrc(1, statistic) < 1 - LEVEL else 0.0
    return statistic, lower, profile.bound(best, j, upper=True)


def linear_parabolas(
    sites: Sequence[LeastSquares],
    layout: Layout,
    Lambda: Array,
    random: Index,
    theta: Array,
    df: Array,
) -> Parabolas:
    """The sites' likelihoods in β, with each t = log s² held at its value in `theta`.

    t stays in the vector, with the curvature df/2 that gives it its error, a gradient that
    cancels its prior's, and no part in the volume that REML adds.
    """
    local = theta[layout.index]
    about = [site.about(at[:-1]) for site, at in zip(sites, local, strict=True)]
    t, (count, d) = local[:, -1], local.shape
    precision, prior = np.exp(-t), layout.spread(Lambda)
    gradients, H = np.empty((count, d)), np.zeros((count, d, d))
    gradients[:, :-1] = -np.array([site.Xtr for site in about]) * precision[:, None]
    gradients[:, -1] = -apply(prior, local)[:, -1]
    H[:, :-1, :-1] = np.array([site.XtX for site in about]) * precision[:, None, None]
    H[:, -1, -1] = df / 2
    group = np.unique(layout.index[:, -1], return_inverse=True)[1]
    volume = np.log(np.bincount(group, df / 2 + prior[:, -1, -1])).sum()
    value = precision @ [site.rss for site in about] + t @ [site.n for site in about] - volume
    return Parabolas(layout, Lambda, random, theta, value / 2, gradients, H, restricted=True)


def renewed_variances(sites: Sequence[LeastSquares], fit: Marginal) -> Parabolas:
    """One step towards REML's s² = RSS / (n - edf), with the residuals about each site's own
    line, and edf the degrees of freedom that the fixed terms and its effects take from it.
    """
    old, theta = fit.parabolas, fit.posterior.theta.copy()
    layout, u = old.layout, old.random
    local = theta[layout.index]
    local[:, u] += fit.effects
    rss = [site.about(at[:-1]).rss for site, at in zip(sites, local, strict=True)]

    F = np.tile(np.eye(local.shape[1]), (len(sites), 1, 1))
    F[:, u] -= fit.effect_gain
    cov = F @ fit.posterior.site_covariances() @ F.mT
    cov[:, u[:, None], u] += fit.effect_cov
    edf = (old.H * cov)[:, :-1, :-1].sum(axis=(1, 2))
    df = np.maximum([site.n for site in sites] - edf, 1e-6)

    entries, group = np.unique(layout.index[:, -1], return_inverse=True)
    squares, count = np.bincount(group, rss), np.bincount(group, df)
    t, precision = np.log(squares / count), old.Lambda[-1, -1]
    for _ in range(20):  # Newton's method, for the pull of the prior
        misfit = squares * np.exp(-t) / 2
        t -= np.clip((count / 2 - misfit + precision * t) / (misfit + precision), -1, 1)
    theta[entries] = t
    return linear_parabolas(sites, layout, old.Lambda, u, theta, df)

"""The linear model as parabolas: at a given error variance it is one, so REML is exact."""

from collections.abc import Sequence

import numpy as np

from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.marginal import Marginal, Parabolas
from bfi_flower.models.linalg import Array, Index, apply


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

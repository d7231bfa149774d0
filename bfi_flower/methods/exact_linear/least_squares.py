"""The linear model's pooled fit, exactly, from sufficient statistics."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.families.likelihoods.least_squares import LeastSquares, without_variance
from bfi_flower.inference.joint import joint_map, site_derivatives
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Blocks, Posterior
from bfi_flower.models.linalg import Array, Index

_TOLERANCE = 1e-9  # of the residual degrees of freedom, relative
_MOST_ROUNDS = 200


class LinearFit(NamedTuple):
    posterior: Posterior
    df: Array | None  # of Student's t, for each parameter
    sites: Sequence[LeastSquares]  # the restricted likelihoods, whose sum the estimate maximises


def linear_map(
    layout: Layout, sites: Sequence[LeastSquares], Lambda: Array, r_bfi: bool
) -> Posterior:
    """The pooled MAP of the linear model, whose error variance is RSS / n."""
    if r_bfi:
        shares = Lambda[-1, -1] / layout.sharing[:, -1]
        sites = [replace(site, variance_penalty=x) for site, x in zip(sites, shares, strict=True)]
        Lambda = without_variance(Lambda)
    posterior = joint_map(layout, sites, Lambda, _least_squares_start(layout, sites, Lambda))
    return posterior.as_r_bfi() if r_bfi else posterior


def linear_fit(
    layout: Layout,
    sites: Sequence[LeastSquares],
    Lambda: Array,
    r_bfi: bool = False,
    hidden: Sequence[float] | float = 0.0,
) -> LinearFit:
    """The pooled fit by restricted likelihood (REML), which under a flat prior is R's `lm`.

    An error variance is the RSS of its rows over their number less their leverages. The leverages
    add up to the number of coefficients, less any share that the prior determines. `hidden` counts,
    for each of `sites`, the per-site coefficients that were taken out before summing.

    With `r_bfi` it is the MAP with normal intervals, as the R package BFI gives it.
    """
    if r_bfi:
        return LinearFit(linear_map(layout, sites, Lambda, r_bfi), None, sites)
    n = np.array([site.n for site in sites])
    _, variance = np.unique(layout.index[:, -1], return_inverse=True)
    theta, df = _least_squares_start(layout, sites, Lambda), np.bincount(variance, n).astype(float)
    posterior = None
    for _ in range(_MOST_ROUNDS):  # the leverages depend on the variances, but only slightly
        used = _leverages(layout, sites, Lambda, theta) + np.asarray(hidden)
        before, df = df, np.bincount(variance, n - used).astype(float)
        if posterior and np.allclose(df, before, rtol=_TOLERANCE, atol=0):
            break
        if not (df > 1e-6).all():
            raise FitError(
                "The linear model has as many coefficients as rows, so there is no error variance. "
                "Add rows, or drop terms.",
                code="perfect_fit",
            )
        sites = [replace(site, used_df=x) for site, x in zip(sites, used, strict=True)]
        theta[layout.index[:, -1]] += np.log(before / df)[variance]
        posterior = joint_map(layout, sites, Lambda, theta)
        theta = posterior.theta.copy()
    assert posterior
    return LinearFit(posterior, _by_parameter(layout, variance, df), sites)


def _leverages(layout: Layout, sites: Sequence[LeastSquares], Lambda: Array, theta: Array) -> Array:
    """For each site, the sum of its rows' leverages at the error variances in `theta`."""
    local = theta[layout.index]
    H = site_derivatives(sites, local)[2] + layout.spread(Lambda)
    H[:, -1, :] = H[:, :, -1] = 0.0
    H[:, -1, -1] = 1.0
    cov = Blocks(layout, H).posterior(theta).site_covariances()[:, :-1, :-1]
    return (cov * [site.XtX for site in sites]).sum(axis=(1, 2)) * np.exp(-local[:, -1])


def _by_parameter(layout: Layout, variance: Index, df: Array) -> Array:
    """A parameter has the degrees of freedom of all the error variances of its sites."""
    entry, which = np.divmod(np.unique(layout.index * len(df) + variance[:, None]), len(df))
    return np.bincount(entry, df[which]).astype(float)


def _least_squares_start(layout: Layout, sites: Sequence[LeastSquares], Lambda: Array) -> Array:
    n = np.array([site.n for site in sites])
    within = sum(site.rss for site in sites) / n.sum()
    H, b = layout.spread(Lambda), np.zeros(layout.index.shape)
    H[:, :-1, :-1] += np.array([site.XtX for site in sites]) / within
    H[:, -1, -1] += 1.0
    b[:, :-1] = np.array([site.XtX @ site.centre + site.Xtr for site in sites]) / within
    theta = Blocks(layout, H, damping=1e-12).solve(layout.add_up(b))
    local = theta[layout.index]
    rss = [site.about(at[:-1]).rss for site, at in zip(sites, local, strict=True)]
    _, group = np.unique(layout.index[:, -1], return_inverse=True)
    theta[layout.index[:, -1]] = np.log(np.bincount(group, rss) / np.bincount(group, n))[group]
    return theta

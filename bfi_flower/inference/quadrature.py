"""A site's effects integrated out of any likelihood, by adaptive Gauss-Hermite quadrature.

The integral is handed on as the parabola that gives the same integral, and the same mean and
covariance of the effects. Its marginal likelihood then has the true one's value and gradient, in
the fixed terms and the variances alike. So a search can run on parabolas, which cost nothing, and
renew them a few times; where it comes to rest, it is exact.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import softmax

from bfi_flower.inference.joint import site_derivatives
from bfi_flower.inference.marginal import Marginal, Parabolas
from bfi_flower.models.linalg import Array, Index, apply, inverse
from bfi_flower.models.solver import Derivatives, Likelihood, minimise, newton_step

_NODES = {1: 9, 2: 3}  # along each axis, by the number of effects
_LEAST_SD = 1e-4  # of a site's typical error: as good as zero, and the nodes still differ
_MODE_TOLERANCE = 1e-2  # the mode only places the nodes


def matched_parabolas(sites: Sequence[Likelihood], fit: Marginal) -> Parabolas:
    """The parabolas that stand for `sites` at the fixed terms and variances of `fit`."""
    old, theta = fit.parabolas, fit.posterior.theta
    u, local = old.random, theta[old.layout.index]
    sd = np.sqrt(np.maximum(fit.variances, _LEAST_SD**2 / old.H[:, u, u].mean(axis=0)))
    guesses = np.clip(fit.effects / sd, -3, 3)  # a parabola can point much too far
    each = [_matched(*site, u, sd) for site in zip(sites, local, guesses, strict=True)]
    values, gradients, H = (np.array(column) for column in zip(*each, strict=True))
    new = replace(old, theta=theta, gradients=gradients, H=H)
    return replace(new, value=values.sum() - new.effect_cov(sd**2)[1])


def effect_mode(
    site: Likelihood, theta: Array, guess: Array, u: Index, sd: Array
) -> tuple[Array, Array]:
    """The likeliest effects on the terms `u`, and their curvature, in units of `sd`."""

    def objective(z: Array) -> Derivatives:
        at = theta.copy()
        at[u] += sd * z
        value, g, H = site.derivatives(at)
        curvature = H[u[:, None], u] * sd * sd[:, None] + np.eye(len(u))
        return value + float(z @ z) / 2, sd * g[u] + z, curvature

    return minimise(objective, newton_step, guess, tolerance=_MODE_TOLERANCE)


def _matched(site: Likelihood, theta: Array, guess: Array, u: Index, sd: Array) -> Derivatives:
    """Minus the log of the site's integral, and its parabola's gradient and curvature at θ."""
    mode, precision = effect_mode(site, theta, guess, u, sd)
    root = np.linalg.cholesky(inverse(precision))
    nodes, log_weights = _rule(len(u))
    z = mode + nodes @ root.T
    points = np.tile(theta, (len(z), 1))
    points[:, u] += sd * z
    with np.errstate(all="ignore"):  # a far node may overflow, and then has no weight
        values, g, H = site_derivatives([site] * len(z), points)
        kept = np.isfinite(values + H.sum(axis=(1, 2)))
    logs = (log_weights - values - (z * z).sum(axis=1) / 2)[kept]
    p, effects, g = softmax(logs), sd * z[kept], g[kept]

    # By Stein's identity the regression of the gradient on the effects is the curvature that
    # gives them their true covariance.
    mean = p @ effects
    weighted = (effects - mean).T * p
    slopes = np.linalg.solve(weighted @ (effects - mean), weighted @ (g - p @ g))
    # The integral's curvature is the mean one less the gradient's covariance. The parabola accounts
    # for the part of that which the regression explains, and the rest is taken off here.
    unexplained = g - p @ g - (effects - mean) @ slopes
    curvature = np.tensordot(p, H[kept], 1) - (unexplained.T * p) @ unexplained
    curvature[u], curvature[:, u] = slopes, slopes.T
    curvature = (curvature + curvature.T) / 2
    value = -np.logaddexp.reduce(logs) - np.log(np.diag(root)).sum()
    return value, p @ g - apply(curvature[:, u], mean), curvature


@cache
def _rule(k: int) -> tuple[Array, Array]:
    """Nodes for a standard normal in k dimensions, and their log weights over its density.

    A grid grows too fast past two effects, so those get two nodes on each axis. That is exact to
    the third degree, where Laplace's approximation is so to the first.
    """
    if k in _NODES:
        x, w = hermegauss(_NODES[k])
        nodes = np.array(list(product(x, repeat=k)))
        weights = np.prod(list(product(w / w.sum(), repeat=k)), axis=1)
    else:
        nodes, weights = np.sqrt(k) * np.vstack([np.eye(k), -np.eye(k)]), np.full(2 * k, 0.5 / k)
    return nodes, np.log(weights) + (nodes * nodes).sum(axis=1) / 2

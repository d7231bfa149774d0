"""Do the sites agree? Asked of their likelihoods at the combined fit (docs/methods/uncertainty.md).

A small site's own estimate is far off or infinite, so Cochran's Q sees little in it. One Newton
step from the combined fit is always finite, and its scatter is the score test.
"""

from collections.abc import Sequence

import numpy as np

from bfi_flower.inference.heterogeneity import QTest
from bfi_flower.inference.joint import site_derivatives
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.quadrature import effect_mode
from bfi_flower.models.linalg import Array, apply, diagonal
from bfi_flower.models.solver import Likelihood

_FEW_EVENTS = 5.0  # a site with this much information on a term gets half a weight: χ² fails there
_LEVEL_SD = 2.0  # of a site's own level; it only keeps that finite where there is no event
_RIDGE = 1e-6  # of an average site's curvature, for the terms that a site cannot estimate


@np.errstate(over="ignore", invalid="ignore")
def score_tests(
    posterior: Posterior, sites: Sequence[Likelihood], level: int | None, units: Array
) -> dict[str, QTest]:
    """For each term: within its groups where it has them, else over all sites.

    The term numbered `level`, the intercept, is tested given the shared slopes. Any other is
    tested with the rest left free at each site. `units` is each term's curvature for one event.
    """
    layout = posterior.layout
    local = posterior.theta[layout.index]
    at = local.copy()
    if level is not None:  # a site's information depends on its own rate
        u, sd = np.array([level]), np.array([_LEVEL_SD])
        for site, theta in zip(sites, at, strict=True):
            theta[u] += sd * effect_mode(site, theta, np.zeros(1), u, sd)[0]
    estimate, information = _one_step(at, *site_derivatives(sites, at)[1:])

    if level is not None:
        free = layout.own | (np.arange(len(layout.terms)) == level)
        _, g, H = site_derivatives(sites, local)
        given = _one_step(local[:, free], g[:, free], H[:, free][:, :, free])
        estimate[:, level], information[:, level] = (x[:, free[:level].sum()] for x in given)

    groups = layout.index * ~layout.own
    return {
        term: _scatter(estimate[:, j], information[:, j], groups[:, j], units[j])
        for j, term in enumerate(layout.terms)
    }


def _one_step(theta: Array, g: Array, H: Array) -> tuple[Array, Array]:
    """By site and term: the estimate after one Newton step, and the information in it."""
    scale = np.sqrt(np.maximum(diagonal(H).mean(axis=0), 1e-300))
    H, g = H / np.outer(scale, scale), g / scale
    cov = np.linalg.inv(H + _RIDGE * np.eye(len(scale)))
    t = cov / diagonal(cov)[:, :, None]  # row j takes the other terms out of the score for j
    information = np.maximum(((t @ H) * t).sum(axis=2), 1e-12)
    return theta - apply(t, g) / information / scale, information * scale**2


def _scatter(estimate: Array, information: Array, groups: Array, unit: float) -> QTest:
    """Σ a I (estimate - its group's mean)², scaled to the χ² that has its mean and variance.

    The weight a is near 1 at a site with many events. With all a = 1 this is Cochran's Q.
    """
    a = information / (information + _FEW_EVENTS * unit)
    group = np.unique(groups, return_inverse=True)[1]
    share = information / np.bincount(group, information)[group]
    centre = np.bincount(group, share * estimate)[group]
    statistic = (a * information) @ (estimate - centre) ** 2
    mean = a @ (1 - share)
    half_variance = a**2 @ (1 - 2 * share) + (np.bincount(group, a * share) ** 2).sum()
    if not (mean >= 1e-3 and half_variance > 0 and np.isfinite(statistic)):
        # No two sites know anything of this term.
        return QTest(0.0, 0)
    df = max(round(mean**2 / half_variance), 1)
    return QTest(float(df * statistic / mean), df)

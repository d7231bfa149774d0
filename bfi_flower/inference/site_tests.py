"""Do the sites agree? Tests that ask their likelihoods (docs/methods/uncertainty.md).

Cochran's Q takes each site's standard error as known. At a site of a dozen rows it is not, and Q
is far too large. `linear_tests` allow for that, and are scaled to the χ² that Q is compared with.

In other families a small site's own estimate is far off or infinite, so Q sees little in it. One
Newton step from the combined fit is always finite, and its scatter gives the `score_tests`.
"""

from collections.abc import Sequence

import numpy as np

from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.heterogeneity import QTest
from bfi_flower.inference.joint import site_derivatives
from bfi_flower.inference.layout import PER_SITE, Layout
from bfi_flower.inference.posterior import Blocks, Posterior
from bfi_flower.inference.quadrature import effect_mode
from bfi_flower.models.linalg import Array, apply, diagonal
from bfi_flower.models.solver import Likelihood

_RIDGE = 1e-11  # of a site's own curvature, for the terms that it cannot estimate
_BORROWED_DF = 5.0  # that a site's variance takes from the pooled one, where it serves as a weight
_FEW_EVENTS = 5.0  # a site with this much information on a term gets half a weight: χ² fails there
_LEVEL_SD = 2.0  # of a site's own level; it only keeps that finite where there is no event
_SCORE_RIDGE = 1e-6  # of an average site's curvature, for the terms that a site cannot estimate


def linear_tests(
    layout: Layout, sites: Sequence[LeastSquares], level: int | None
) -> dict[str, QTest]:
    """For each term: within its groups where it has them, else over all sites.

    The term numbered `level`, the intercept, is tested given the shared slopes. Any other
    coefficient is tested with the rest left free at each site, and the variance by Bartlett's test.
    """
    XtX, Xtr = np.array([site.XtX for site in sites]), np.array([site.Xtr for site in sites])
    # An absent column comes back from a site's fit as rounding noise, not as zero.
    present = diagonal(XtX) > 1e-9 * diagonal(XtX).mean(axis=0)
    scale = np.where(present, np.maximum(diagonal(XtX), 1e-300) ** -0.5, 0.0)
    sizes, vectors = np.linalg.eigh(XtX * scale[:, :, None] * scale[:, None, :])
    kept = sizes > 10 * _RIDGE
    known = (vectors**2 * ~kept[:, None, :]).sum(axis=2) < 1e-6
    root = scale[:, :, None] * vectors * (kept / np.sqrt(np.maximum(sizes, _RIDGE)))[:, None, :]
    cov = root @ root.mT
    shift = apply(cov, Xtr)
    estimate = np.array([site.centre for site in sites]) + shift
    rss = np.maximum([site.rss for site in sites] - (shift * Xtr).sum(axis=1), 1e-300)
    df = np.maximum([site.n for site in sites] - kept.sum(axis=1), 1.0)
    steady = (rss + _BORROWED_DF * rss.sum() / df.sum()) / (df + _BORROWED_DF)

    groups, tests = layout.index * ~layout.own, {}
    for j, term in enumerate(layout.terms[:-1]):
        at = known[:, j]
        tests[term] = _coefficient(
            estimate[at, j], cov[at, j, j], steady[at], rss[at], df[at], groups[at, j]
        )
    if level is not None and not layout.own[level]:
        weights = 1 / steady if layout.varies_by[-1] else np.ones(len(sites))
        tests[layout.terms[level]] = _shift(layout, sites, level, weights, estimate.mean(axis=0))
    return tests | {layout.terms[-1]: _bartlett(rss, df, groups[:, -1])}


def _coefficient(
    estimate: Array, unit: Array, steady: Array, rss: Array, df: Array, groups: Array
) -> QTest:
    """Cochran's Q, with each site's t turned into a normal deviate (Wallace, 1959)."""
    names, group = np.unique(groups, return_inverse=True)
    weight = 1 / (unit * steady)
    mean = np.bincount(group, weight * estimate) / np.bincount(group, weight)
    squares = (df - 0.5) * np.log1p((estimate - mean[group]) ** 2 / (unit * rss))
    return QTest(float(squares.sum()), len(estimate) - len(names))


def _bartlett(rss: Array, df: Array, groups: Array) -> QTest:
    names, group = np.unique(groups, return_inverse=True)
    pooled_df, left = np.bincount(group, df), len(df) - len(names)
    if not left:
        return QTest(0.0, 0)
    ratio = (np.bincount(group, rss) / pooled_df)[group] / (rss / df)
    correction = 1 + ((1 / df).sum() - (1 / pooled_df).sum()) / (3 * left)
    return QTest(float(df @ np.log(ratio) / correction), left)


def _shift(
    layout: Layout, sites: Sequence[LeastSquares], level: int, weights: Array, centre: Array
) -> QTest:
    """The analysis of covariance, as a likelihood ratio with Bartlett's correction."""
    about = [site.about(centre) for site in sites]
    H = np.array([site.XtX for site in about]) * weights[:, None, None]
    b = np.array([site.Xtr for site in about]) * weights[:, None]
    total = weights @ [site.rss for site in about]
    H += np.diag(1e-12 * diagonal(H).mean(axis=0) + 1e-300)

    def fit(varies_by: Sequence[str | None]) -> tuple[float, int]:
        each = Layout(layout.terms[:-1], varies_by, layout.sites, layout.labels)
        summed = each.add_up(b)
        return float(total - summed @ Blocks(each, H, _RIDGE).solve(summed)), len(each.names)

    varies_by = layout.varies_by[:-1]
    tied, few = fit(varies_by)
    free, many = fit([PER_SITE if j == level else by for j, by in enumerate(varies_by)])
    df, left = many - few, sum(site.n for site in sites) - many
    if not (df > 0 and left > 0 and tied > free > 0):
        return QTest(0.0, max(df, 0))
    return QTest(float((left + df / 2 - 1) * np.log(tied / free)), df)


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
    cov = np.linalg.inv(H + _SCORE_RIDGE * np.eye(len(scale)))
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

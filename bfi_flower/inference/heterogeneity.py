"""Do the sites agree? The checks of the paper's section 3.8, and Cochran's Q.

`overall_test` and `risk_test` need only sums over sites, so whoever holds those can work them out
(docs/methods/uncertainty.md).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import chdtrc, digamma, polygamma

from bfi_flower.families.likelihoods.least_squares import R_BFI_FACTOR
from bfi_flower.inference.closed_form import closed_form, without_own
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.influence import prior_share
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.stored import Stored
from bfi_flower.models.linalg import Array, apply, diagonal, inverse

_LEVEL = 0.01  # for all of a model's terms together
_CLEAR_I2 = 0.4  # with very many sites, a slight difference is significant too

BySiteAndTerm = Annotated[Array, Stored("sites", "terms", gaps=True)]
_FEWEST_DF = 5  # with fewer, the covariates' means could account for any differences in risk


class QTest(NamedTuple):
    Q: float
    df: int

    @property
    def p(self) -> float:
        return float(chdtrc(self.df, max(self.Q, 0.0))) if self.df > 0 else 1.0

    @property
    def I2(self) -> float:
        return 1 - self.df / self.Q if self.Q > self.df > 0 else 0.0

    def is_clear(self, tests: int) -> bool:
        return self.p < _LEVEL / tests and self.I2 >= _CLEAR_I2


@dataclass(frozen=True, eq=False)
class LocalEstimates:
    """By site and term: the site's own estimate, and that of all other sites combined."""

    n: Annotated[Array, Stored("sites")]
    estimate: BySiteAndTerm
    sd: BySiteAndTerm
    prior_share: BySiteAndTerm
    rest: BySiteAndTerm
    rest_sd: BySiteAndTerm


def local_estimates(
    fits: Sequence[SiteFit], M: Array, posterior: Posterior, Lambda: Array
) -> LocalEstimates:
    layout = posterior.layout
    cov = inverse(np.array([fit.A_hat for fit in fits]))
    rest, rest_sd = np.empty((2, *layout.index.shape))
    if layout.own.any():  # a per-site term is set against the others' common value
        common = closed_form(layout.varying([None] * len(layout.terms)), M, Lambda)
        rest[:], rest_sd[:] = _leave_one_out(common, M, Lambda)
    rest[:, ~layout.own], rest_sd[:, ~layout.own] = _leave_one_out(posterior, M, Lambda)
    return LocalEstimates(
        n=np.array([fit.n for fit in fits], dtype=float),
        estimate=np.array([fit.theta_hat for fit in fits]),
        sd=np.sqrt(diagonal(cov)),
        prior_share=prior_share(cov, np.array([fit.Lambda for fit in fits])),
        rest=rest,
        rest_sd=rest_sd,
    )


def _leave_one_out(posterior: Posterior, M: Array, Lambda: Array) -> tuple[Array, Array]:
    """The closed forms without each site in turn, by taking its parabola out again."""
    layout, slot = posterior.layout, posterior.layout.slot
    added = without_own(M, layout.own, Lambda)[2]
    theta = posterior.theta[layout.border][slot]
    try:
        precision = inverse(layout.of_border(posterior.cov))
        cov = np.linalg.inv(precision - added[:, :-1, :-1]).astype(float)
    except np.linalg.LinAlgError:
        return np.full(theta.shape, np.nan), np.full(theta.shape, np.nan)
    estimate = theta + apply(cov, apply(added[:, :-1, :-1], theta) - added[:, :-1, -1])
    known = diagonal(cov) > 0
    return np.where(known, estimate, np.nan), np.sqrt(np.where(known, diagonal(cov), np.nan))


def q_tests(layout: Layout, local: LocalEstimates, r_bfi: bool) -> dict[str, QTest]:
    """Cochran's Q for each term: within its groups where it has them, else over all sites.

    A site whose estimate is mostly its prior (an absent level, say) does not count.
    """
    tests = {}
    for j, term in enumerate(layout.terms):
        informed = local.prior_share[:, j] < 0.5
        estimate, sd = local.estimate[informed, j], local.sd[informed, j]
        if r_bfi and j == len(layout.terms) - 1:  # R's sd for s² is really that of log s
            estimate, sd = np.log(estimate), sd * abs(R_BFI_FACTOR)
        entries = layout.index[informed, j] * (not layout.own[j])
        groups, group = np.unique(entries, return_inverse=True)
        weight = sd**-2
        mean = np.bincount(group, weight * estimate) / np.bincount(group, weight)
        tests[term] = QTest(float(weight @ (estimate - mean[group]) ** 2), len(sd) - len(groups))
    return tests


def overall_test(layout: Layout, Q: float, sites: int, linear_rows: float | None = None) -> QTest:
    """All shared terms at once, from the closed forms' misfit Q over so many sites.

    Take Q under the prior of a site's own fit, since a stronger combined prior would move the
    estimate away from all sites alike. In a linear model a small site's own variance is too low
    and uncertain, which inflates Q: the test allows for sites of `linear_rows` rows.
    """
    df = sites * len(layout.terms) - len(layout.names)
    if linear_rows is None:
        return QTest(Q, df)
    inflation = _linear_inflation(linear_rows, len(layout.terms) - 1)
    return QTest(Q / inflation**2, round(df / inflation))  # its tail is longer, too


def _linear_inflation(n: float, p: int) -> float:
    """The mean of a site's part in Q over its number of terms, where the sites do not differ."""
    df = max(n - p, 2.5)
    of_variance = n / 2 * (polygamma(1, df / 2) + (digamma(df / 2) + np.log(2 / n)) ** 2)
    return float(p * n / (df - 2) + of_variance) / (p + 1)


def risk_scatter(products: Array, sites: float) -> QTest:
    """The scatter of the sites' log odds that their patients' mean covariates do not explain.

    `products` is Σ w vv' over `sites` sites, for v = (1, a site's mean covariates, its crude log
    odds) and w the inverse variance of those log odds. Q is the residual sum of squares of that
    meta-regression. It needs no site's own fit, so it sees into sites that are too small for one.
    """
    if not products[0, 0] > 0:
        return QTest(0.0, 0)
    scale = np.sqrt(np.maximum(np.diag(products)[:-1], 1e-300))
    explained, rank = quadratic_form(products[-1, :-1], products[:-1, :-1], scale, 1e-10)
    Q, df = max(float(products[-1, -1] - explained), 0.0), round(sites) - rank
    return QTest(Q, df) if df >= _FEWEST_DF else QTest(0.0, 0)


def risk_test(sums: Sequence[tuple[Array, float]]) -> tuple[QTest, float]:
    """`risk_scatter` within each sum of sites, added up; and the sd of the log odds between sites.

    The sd is a moment estimate. It is too low where many sites have few events.
    """
    tests = [(risk_scatter(*each), each[0][0, 0]) for each in sums]
    Q, df = sum(test.Q for test, _ in tests), sum(test.df for test, _ in tests)
    weight = sum(w for test, w in tests if test.df)
    return QTest(Q, df), float(np.sqrt(max(Q - df, 0.0) / weight)) if df else 0.0


def quadratic_form(x: Array, cov: Array, unit: Array, least: float) -> QTest:
    """x' cov⁻¹ x and its rank. In these units, a direction of variance `least` counts as none."""
    variances, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    kept = variances > least
    squares = ((x / unit) @ vectors[:, kept]) ** 2 / variances[kept]
    return QTest(float(squares.sum()), int(kept.sum()))

"""Do the sites agree? Tests that need only sums over sites (docs/methods/uncertainty.md).

Each is a pure function of pooled sums, so whoever holds those can work it out.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import digamma, polygamma

from bfi_flower.inference.heterogeneity import QTest
from bfi_flower.inference.layout import Layout
from bfi_flower.models.linalg import Array

_FEWEST_DF = 5  # with fewer, the covariates' means could account for any differences in risk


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
    sizes, vectors = np.linalg.eigh(products[:-1, :-1] / np.outer(scale, scale))
    kept = sizes > 1e-10
    explained = ((products[-1, :-1] / scale @ vectors[:, kept]) ** 2 / sizes[kept]).sum()
    df = round(sites) - int(kept.sum())
    Q = max(float(products[-1, -1] - explained), 0.0)
    return QTest(Q, df) if df >= _FEWEST_DF else QTest(0.0, 0)


def risk_test(sums: Sequence[tuple[Array, float]]) -> tuple[QTest, float]:
    """`risk_scatter` within each sum of sites, added up; and the sd of the log odds between sites.

    The sd is a moment estimate. It is too low where many sites have few events.
    """
    tests = [(risk_scatter(*each), each[0][0, 0]) for each in sums]
    Q, df = sum(test.Q for test, _ in tests), sum(test.df for test, _ in tests)
    weight = sum(w for test, w in tests if test.df)
    return QTest(Q, df), float(np.sqrt(max(Q - df, 0.0) / weight)) if df else 0.0

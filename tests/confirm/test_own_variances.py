"""A linear model with a variance for each site: the result and its comparison aim at one fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FLAT, hospitals, patients, study
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_hess

from bfi_flower import simulate

pytestmark = pytest.mark.without_commitments

SITES = hospitals("gaussian", 4, 60)
# A small site that says much of the slope, so that the two kinds of variance weigh it differently.
SITES["wide"] = patients("gaussian", 24, 9).assign(
    x=lambda t: 4 * t.x, y=lambda t: t.y + 2.2 * t.x / 4
)
ROWS = pd.concat(SITES, names=["site", None]).reset_index("site").reset_index(drop=True)
TERMS = ["Intercept", "x", "z"]


def weighted_fit(restricted):
    """Least squares in turn with the variances. REML takes each row's leverage from the rows."""
    weights = np.ones(len(ROWS))
    for _ in range(40):
        fit = smf.wls("y ~ x + z", ROWS, weights=weights).fit()
        X = fit.model.wexog
        df = pd.Series(1 - restricted * (X @ fit.normalized_cov_params.to_numpy() * X).sum(axis=1))
        df, rss = (each.groupby(ROWS.site).transform("sum") for each in (df, fit.resid**2))
        weights = df / rss
    return fit


@pytest.fixture(scope="module")
def fits():
    ml, site = weighted_fit(False), pd.factorize(ROWS.site)[0]

    def profile(beta):
        rss = np.bincount(site, (ml.model.endog - ml.model.exog @ beta) ** 2)
        return np.bincount(site) @ np.log(rss) / 2

    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(ml.params.to_numpy(), profile))))
    found = {"ml": ml.params, "reml": weighted_fit(True).params}
    assert (abs(found["ml"] - found["reml"]) > 0.02 * errors).any()
    return found, errors


@pytest.mark.parametrize(
    ("settings", "kind"),
    [
        ({"privacy": {"mode": "trustee"}, "method": "refined"}, "ml"),
        ({"privacy": {"mode": "masked"}}, "ml"),
        ({"method": "bfi"}, "ml"),
        ({"method": "refined", "errors": "robust"}, "ml"),
        ({"method": "refined"}, "reml"),
    ],
)
def test_the_confirmed_fit_and_the_pooled_one_are_the_same_estimate(fits, settings, kind):
    expected, errors = fits
    own = {"heterogeneity": {"log_sigma2": "site"}, "prior": FLAT, "columns": {}}
    model = study("gaussian", "y ~ x + z", confirm=3, **own, **settings)
    result = simulate(model, SITES, compare=True)
    table = result.comparison().loc[TERMS]
    assert result.converged
    assert (abs(table["pooled"] - expected[kind]) < 0.001 * errors).all()
    assert (abs(result.params[TERMS] - expected[kind]) < 0.005 * errors).all()
    if kind == "ml":
        assert_allclose(table["pooled_sd"], errors, rtol=0.001)

"""A linear model with an intercept for each of a few sites, whose prior the sums cannot carry."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import hospitals, study, warned

from bfi_flower import simulate

pytestmark = pytest.mark.without_commitments


@pytest.mark.parametrize("confirm", [0, 3])
def test_neither_the_comparison_nor_a_follow_up_brings_the_prior_back(confirm):
    sites = {k: t.assign(y=160 + 25 * t.y) for k, t in hospitals("gaussian", 4, 40).items()}
    settings = {"privacy": {"mode": "trustee"}, "heterogeneity": {"Intercept": "site"}}
    model = study("gaussian", "y ~ x + z", method="refined", confirm=confirm, **settings)
    result = simulate(model, sites, compare=True)
    rows = pd.concat(sites, names=["site", None]).reset_index("site")
    fit = smf.ols("y ~ x + z + site", rows).fit()
    assert abs(result.params["z"] - fit.params["z"]) < 0.6 * fit.bse["z"]  # z keeps its own prior
    assert result.comparison()["distance"].max() < 0.01
    assert warned(result, "flat one here")

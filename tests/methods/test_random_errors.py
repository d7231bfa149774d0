"""The standard errors of a logistic model with a random intercept, where a column is uncentred."""

import numpy as np
import pandas as pd
import pytest
from helpers import study

from bfi_flower import simulate

pytestmark = pytest.mark.without_commitments


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
def test_a_center_does_not_change_the_error_of_a_slope(mode):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"site": np.arange(1200) % 12, "x": rng.normal(160, 15, 1200)})
    eta = 0.02 * (rows["x"] - 160) - 2.5 + rng.normal(0, 0.9, 12)[rows["site"]]
    rows["y"] = (eta > rng.logistic(size=1200)) * 1
    errors = []
    for center in (0, 160):
        plan = study(
            formula="y ~ x",
            columns={"x": {"center": center}},
            heterogeneity={"Intercept": "random"},
            prior={"precision": 1e-6},
            method="refined",
            privacy={"mode": mode},
        )
        result = simulate(plan, rows, site_column="site", policy="none", compare=True)
        errors += [result.bse["x"], result.comparison()["pooled_sd"]["x"]]
    np.testing.assert_allclose(errors, errors[-1], rtol=0.02)

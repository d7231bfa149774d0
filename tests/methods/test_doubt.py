"""The warning on a one-round fit's accuracy comes when the fit is off, and names the term."""

import numpy as np
import pandas as pd
import pytest
from helpers import study, warned
from lifelines import CoxPHFitter

from bfi_flower import simulate

pytestmark = pytest.mark.without_commitments

TRUSTEE = {"method": "refined", "privacy": {"mode": "trustee"}, "columns": {}}
DOUBT = "may lie off the pooled fit"


@pytest.mark.parametrize(("seed", "is_far"), [(0, False), (1, True)])
def test_a_skewed_number_with_a_strong_effect(seed, is_far):
    rng, n = np.random.default_rng(seed), 1200
    x = np.exp(0.6 * rng.normal(size=n))
    death = rng.exponential(np.exp(-2.5 * (x - 1)))
    rows = pd.DataFrame({"x": x, "t": np.minimum(death, 0.6), "y": (death < 0.6) * 1})
    sites = {str(k): rows[k::20] for k in range(20)}
    result = simulate(study("cox", "Surv(t, y) ~ x", **TRUSTEE), sites, compare=True)
    assert (result.comparison()["distance"].max() > 0.5) == is_far
    assert warned(result, DOUBT, "x by") == is_far


@pytest.mark.parametrize(("n", "is_far"), [(120, True), (1200, False)])
def test_robust_errors_from_sites_with_few_events(n, is_far):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "t": rng.random(n)})
    rows["y"], rows["site"] = (rng.random(n) < 0.1) * 1, np.arange(n) % 8
    model = study("cox", "Surv(t, y) ~ x + z", errors="robust", **TRUSTEE)
    result = simulate(model, rows, site_column="site")
    pooled = CoxPHFitter().fit(rows, "t", "y", strata="site", robust=True)
    assert ((result.bse / pooled.standard_errors_ - 1).abs().max() > 0.25) == is_far
    assert warned(result, DOUBT, "standard error of x") == is_far

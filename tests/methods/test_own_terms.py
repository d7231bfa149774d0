"""A site's own terms from a refined result in trustee mode, against the fit on all patients."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import combined, hospitals, patients, study

from bfi_flower import StudyError, simulate
from bfi_flower.site.own_terms import terms_from_rows
from bfi_flower.tables.plan_rows import study_rows

TRUSTEE = {"method": "refined", "privacy": {"mode": "trustee"}}
OWN = {"Intercept": "site"}


def own_table(plan, sites):
    result = simulate(plan, sites)
    tables = (terms_from_rows(result, name, study_rows(plan, rows)) for name, rows in sites.items())
    return pd.concat(tables)


def test_logistic_intercepts_are_those_of_statsmodels():
    sites = hospitals(count=5, n=120, shift=0.3) | {"tiny": patients(n=6, seed=3)}
    plan = study(heterogeneity=OWN, prior={"precision": 1e-4}, **TRUSTEE)
    table = pd.concat(rows.assign(site=name) for name, rows in sites.items())
    fit = smf.logit("y ~ 0 + site + x + z + g", table).fit(disp=0)
    names = [f"site[{name}]" for name in sites]
    found = own_table(plan, sites)
    assert list(found.index) == [f"Intercept@{name}" for name in sites]
    np.testing.assert_allclose(found["estimate"], fit.params[names], atol=0.02)
    np.testing.assert_allclose(found["sd"], fit.bse[names], rtol=0.02)


@pytest.mark.parametrize("variance", ["log", "r-bfi"])
@pytest.mark.parametrize("own", [OWN, {"x": "site"}])
def test_linear_terms_are_those_of_the_exact_sealed_fit(variance, own):
    sites = hospitals("gaussian", count=4, n=60, shift=0.5)
    plan = study("gaussian", heterogeneity=own, prior={"precision": 1e-3, "variance": variance})
    found = own_table(plan.replace(**TRUSTEE), sites)
    exact = combined(plan, sites, method="refined").table().loc[found.index]
    np.testing.assert_allclose(found[["estimate", "sd"]], exact[["estimate", "sd"]], atol=1e-4)


def test_a_site_that_is_not_in_the_result_is_named():
    plan, sites = study(heterogeneity=OWN, **TRUSTEE), hospitals()
    with pytest.raises(StudyError, match="no site 'other'"):
        terms_from_rows(simulate(plan, sites), "other", study_rows(plan, sites["s0"]))

"""Under errors = "robust", per-site terms have sandwich errors too."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from briefing_helpers import details
from helpers import FLAT, combined, study, warned
from numpy.testing import assert_allclose

from bfi_flower import combine, fit_site, simulate
from bfi_flower.site.own_terms import terms_from_rows
from bfi_flower.tables.plan_rows import study_rows

OWN = {"errors": "robust", "heterogeneity": {"Intercept": "site"}, "prior": FLAT}
ORACLES = {"poisson": sm.families.Poisson(), "gaussian": sm.families.Gaussian()}


def overdispersed(centre=1):
    rng, sites = np.random.default_rng(0), {}
    for k in range(3):
        x = rng.normal(centre, size=400)
        rates = np.exp(1 + 0.5 * k + 0.3 * x) * rng.gamma(2, 0.5, 400)
        sites[f"s{k}"] = pd.DataFrame({"x": x, "y": rng.poisson(rates)})
    return sites


def pooled(family, sites, errors="HC0"):
    rows = pd.concat(sites)
    X = np.column_stack([np.eye(3).repeat(400, axis=0), rows.x])
    return sm.GLM(rows.y.to_numpy(), X, ORACLES[family]).fit(cov_type=errors)


@pytest.mark.parametrize("family", ORACLES)
def test_a_follow_up_has_the_pooled_sandwich(family):
    sites = overdispersed()
    oracle = pooled(family, sites)
    anchor = {"x": oracle.params[-1]} | ({"log_sigma2": 1.0} if family == "gaussian" else {})
    result = combined(study(family, "y ~ x", anchor=anchor, **OWN), sites)
    assert_allclose(result.bse[:4], oracle.bse, rtol=0.003)


def test_a_confirmed_fit_keeps_them():
    sites = overdispersed()
    result = simulate(study("poisson", "y ~ x", confirm=2, **OWN), sites)
    assert result.rounds > 1
    assert_allclose(result.bse, pooled("poisson", sites).bse, rtol=0.01)


def test_an_answer_of_an_earlier_release_gets_a_warning():
    follow_up = study("poisson", "y ~ x", anchor={"x": 0.3}, **OWN)
    fits = [fit_site(follow_up, rows, name) for name, rows in overdispersed().items()]
    assert not warned(combine(follow_up, fits), "not robust ones")
    del fits[0].sums["own_scores"]
    assert warned(combine(follow_up, fits), "per-site terms", "not robust ones")


@pytest.mark.without_commitments
@pytest.mark.parametrize(
    "settings",
    [
        {"privacy": {"mode": "masked"}},
        {"privacy": {"mode": "masked"}, "anchor": {"x": 0.3}},
        {"privacy": {"mode": "trustee"}, "method": "refined"},
    ],
)
def test_a_site_works_out_those_that_the_result_lacks(settings):
    sites, model = overdispersed(centre=0), study("poisson", "y ~ x", **OWN, **settings)
    found = terms_from_rows(simulate(model, sites), "s1", study_rows(model, sites["s1"]))
    assert found.sd.iloc[0] == pytest.approx(pooled("poisson", sites).bse[1], rel=0.03)


def test_after_a_masked_follow_up_they_move_with_the_step_and_share_its_error():
    sites = overdispersed(centre=4)
    oracle = pooled("poisson", sites, "nonrobust")
    settings = OWN | {"errors": "model", "anchor": {"x": oracle.params[-1] + 0.01}}
    model = study("poisson", "y ~ x", privacy={"mode": "masked"}, **settings)
    found = simulate(model, sites).site_terms(fit_site(model, sites["s1"], "s1")).iloc[0]
    assert_allclose([found.estimate, found.sd], [oracle.params[1], oracle.bse[1]], rtol=0.005)


def test_a_site_refuses_where_one_patient_holds_the_products_of_its_own_term():
    sites, model = overdispersed(), study("poisson", "y ~ x", anchor={"x": 0.3}, **OWN)
    assert not simulate(model, sites).left_out
    sites["s0"].loc[0, "y"] = 1000
    products = fit_site(model, sites["s0"]).sums["own_scores"]
    assert np.sqrt(products[0]) == pytest.approx(1000, rel=0.02)  # it would give the count away
    assert list(simulate(model, sites).left_out) == ["s0"]


def test_the_steward_is_shown_those_products(consortium):
    model = study("poisson", "y ~ x", anchor={"x": 0.3}, **OWN)
    assert "own_scores (2 numbers)" in details(
        consortium.enrol(overdispersed()).publish(model), "s0"
    )

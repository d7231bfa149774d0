"""A refined linear fit against statsmodels' OLS: errors, Student's t and prediction intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FLAT, combined, hospitals, patients, study
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from bfi_flower import Result, fit_site, simulate

MODES = ["sealed", "masked", "trustee"]


def pooled(sites):
    return pd.concat([rows.assign(site=name) for name, rows in sites.items()], ignore_index=True)


def linear(mode, formula="y ~ x", **settings):
    return study(
        "gaussian", formula, prior=FLAT, method="refined", privacy={"mode": mode}, **settings
    )


def assert_is_lm(result, fit, names):
    """`names` maps the result's terms to those of statsmodels."""
    table, theirs = result.table().loc[list(names)], list(names.values())
    assert_allclose(table.estimate, fit.params[theirs], atol=1e-6)
    assert_allclose(table.sd, fit.bse[theirs], rtol=1e-6)
    assert_allclose(table.p, fit.pvalues[theirs], rtol=1e-4)
    assert_allclose(table[["lower", "upper"]], fit.conf_int().loc[theirs], atol=1e-6)
    assert_allclose(table.df, fit.df_resid, rtol=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_shared_terms_in_a_study_a_further_model_and_a_follow_up(mode):
    sites = hospitals("gaussian", 3, 250)  # of fewer patients, a trustee blurs the last digits
    rows, model = pooled(sites), linear(mode, models={"other": {"formula": "y ~ z"}})
    result, fit = simulate(model, sites), smf.ols("y ~ x", rows).fit()
    result.save("result.json")
    for each in (result, Result.load("result.json"), simulate(result.follow_up(), sites)):
        assert_is_lm(each, fit, {"Intercept": "Intercept", "x": "x"})
        assert np.exp(each.params["log_sigma2"]) == pytest.approx(fit.scale)
        for observation in (False, True):
            interval = fit.get_prediction(rows[:5]).conf_int(obs=observation)
            found = each.predict(rows[:5], observation=observation)
            assert_allclose(found[["lower", "upper"]], interval, atol=1e-6)
    assert_is_lm(result.models["other"], smf.ols("y ~ z", rows).fit(), {"z": "z"})
    joint = result.wald_test(["Intercept", "x"])
    assert joint.pvalue == pytest.approx(float(fit.f_test(np.eye(2)).pvalue), rel=1e-4)


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
@pytest.mark.parametrize("follow_up", [False, True])
def test_an_intercept_for_each_of_many_tiny_sites(mode, follow_up):
    sites = hospitals("gaussian", 40, 4, shift=0.05)
    model = linear(mode, heterogeneity={"Intercept": "site"})
    if follow_up:
        model = model.replace(anchor={"x": 0.1, "log_sigma2": 1.0})
    result, fit = combined(model, sites), smf.ols("y ~ 0 + site + x", pooled(sites)).fit()
    assert_is_lm(result, fit, {"x": "x"})
    own = result.site_terms(fit_site(model, sites["s3"], "s3"))
    assert_allclose(own[["lower", "upper"]], fit.conf_int().loc[["site[s3]"]], atol=1e-6)
    if mode == "sealed":
        new = pooled(sites)[::9]
        found = result.predict(new, site_column="site", observation=True)
        interval = fit.get_prediction(new).conf_int(obs=True)
        assert_allclose(found[["lower", "upper"]], interval, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*rank.deficient")
def test_a_site_uses_up_only_the_coefficients_that_its_rows_determine():
    sites = {f"s{k}": patients("gaussian", 1 + 7 * (k % 2), k) for k in range(12)}
    model = linear("trustee", "y ~ x + z", heterogeneity={"Intercept": "site", "z": "site"})
    fit = smf.ols("y ~ 0 + site + site:z + x", pooled(sites)).fit()
    assert_is_lm(combined(model, sites), fit, {"x": "x"})


@pytest.mark.parametrize("mode", MODES)
def test_per_group_terms(mode):
    sites = hospitals("gaussian", 6, 20, shift=0.2)
    halves = {name: {"half": "ab"[k // 3]} for k, name in enumerate(sites)}
    rows = pooled(sites).assign(half=lambda d: np.where(d.site < "s3", "a", "b"))
    result = simulate(linear(mode, heterogeneity={"Intercept": "half"}, sites=halves), sites)
    fit = smf.ols("y ~ 0 + half + x", rows).fit()
    assert_is_lm(result, fit, {"Intercept@a": "half[a]", "Intercept@b": "half[b]", "x": "x"})

    apart = dict.fromkeys(["Intercept", "x", "log_sigma2"], "half")
    result = simulate(linear(mode, heterogeneity=apart, sites=halves), sites)
    assert_is_lm(result, smf.ols("y ~ x", rows[rows.half == "b"]).fit(), {"x@b": "x"})


def test_a_variance_for_each_site_maximises_the_restricted_likelihood():
    sites = hospitals("gaussian", 3, 12)
    rows = pooled(sites)
    X, y = np.column_stack([np.ones(36), rows.x]), rows.y.to_numpy()

    def restricted(log_variances):
        w = np.repeat(np.exp(-log_variances), 12)
        information = X.T * w @ X
        r = y - X @ np.linalg.solve(information, X.T * w @ y)
        return w @ r**2 - np.log(w).sum() + np.linalg.slogdet(information)[1]

    result = combined(linear("sealed", heterogeneity={"log_sigma2": "site"}), sites)
    assert_allclose(result.params[2:], minimize(restricted, np.zeros(3)).x, atol=1e-4)


def test_the_closed_forms_stay_the_papers():
    rows = patients("gaussian", 20)
    result = combined(study("gaussian", "y ~ x", prior=FLAT), {"a": rows})
    assert np.exp(result.params["log_sigma2"]) == pytest.approx(
        smf.ols("y ~ x", rows).fit().ssr / 20
    )
    assert "df" not in result.table()


@pytest.mark.without_commitments
@pytest.mark.parametrize("unit", [1, 40])
def test_a_prior_that_would_drown_the_sites_intercepts_is_left_out_with_a_note(unit):
    sites = hospitals("gaussian", count=8, n=30)
    sites = {
        name: rows.assign(x=unit * rows.x, y=unit * (rows.y + 4)) for name, rows in sites.items()
    }
    model = linear("trustee", heterogeneity={"Intercept": "site"}).replace(prior={})
    result = simulate(model, sites)
    expected = smf.ols("y ~ x + site", pooled(sites)).fit()
    assert abs(result.params["x"] - expected.params["x"]) < 0.1 * expected.bse["x"]
    assert any("flat one here" in text for text in result.warnings) == (unit > 1)

"""The warnings that sites differ: quiet where they do not, and given where they do."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FLAT, combined, hospitals, patients, study, warned
from scipy import stats

from bfi_flower import fit_site, simulate
from bfi_flower.inference.heterogeneity import risk_scatter
from bfi_flower.methods.site_risks.release import SiteRisks, site_risks

TRUSTEE = {"privacy": {"mode": "trustee"}, "method": "refined"}


@pytest.mark.parametrize(("mode", "runs"), [("sealed", 10), ("masked", 3)])
def test_small_linear_sites_that_are_alike(mode, runs):
    model = study("gaussian", "y ~ x + z", privacy={"mode": mode})
    for seed in range(runs):
        sites = hospitals("gaussian", 30, 14, seed)
        result = (
            simulate(model, sites, policy="none") if mode == "masked" else combined(model, sites)
        )
        assert not warned(result, "clearly differ")


def test_linear_tests_are_those_of_the_textbook():
    sites = hospitals("gaussian", 12, 14, shift=0.15)
    rows = pd.concat(sites, names=["site"]).reset_index(level=0)
    result = combined(study("gaussian", "y ~ x", prior=FLAT), sites)
    found = result.heterogeneity()
    ancova = smf.ols("y ~ x + site", rows).fit().compare_f_test(smf.ols("y ~ x", rows).fit())
    assert found.p["Intercept"] == pytest.approx(ancova[1], rel=0.02)
    assert warned(result, "Intercept clearly differs")
    # Any 13 numbers with a site's RSS have its 12 degrees of freedom.
    unit = stats.zscore(np.arange(13.0), ddof=1)
    samples = [unit * np.sqrt(smf.ols("y ~ x", each).fit().scale) for each in sites.values()]
    assert found.Q["log_sigma2"] == pytest.approx(stats.bartlett(*samples).statistic)


def test_a_site_without_a_level_is_not_in_its_test():
    sites = hospitals("gaussian", 5, 60)
    sites["s1"], sites["s2"] = sites["s1"].query("g != 'c'"), sites["s2"].query("g != 'a'")
    found = combined(study("gaussian"), sites).heterogeneity()
    assert found.df[["x", "g[b]", "g[c]"]].tolist() == [4, 3, 2]


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
@pytest.mark.parametrize("settings", [{}, {"method": "refined"}, {"privacy": {"mode": "masked"}}])
def test_a_ridge_is_no_difference(family, settings):
    model = study(family, prior={"combined_precision": 2000.0}, **settings)
    sites = {f"s{k}": patients(family, 300, k, intercept=1.5) for k in range(4)}
    assert not warned(simulate(model, sites), "differ")
    sites["s0"] = patients(family, 300, 0, intercept=-0.5)
    assert warned(simulate(model, sites), "clearly differ")


def test_clustered_errors_draw_no_advice_that_they_refuse():
    result = combined(study(errors="cluster"), hospitals(count=10, shift=0.3))
    assert warned(result, "clearly differs", "clustered errors allow for that")
    assert not warned(result, '= "site"')


def test_a_trustee_notices_small_sites_whose_risks_differ():
    sites = {f"s{k}": patients(n=30, seed=k, intercept=0.8 * (-1) ** k) for k in range(24)}
    result = simulate(study(formula="y ~ x", **TRUSTEE), sites)
    assert warned(result, "clearly differ in risk", 'Intercept = "random"')


def test_other_patients_are_no_difference_in_risk():
    rng, sites = np.random.default_rng(0), {}
    for k in range(12):
        x = rng.normal(k / 4 - 3, size=300)
        sites[f"s{k}"] = pd.DataFrame({"x": x, "y": rng.logistic(size=300) < x}).astype(float)
    assert not warned(combined(study(formula="y ~ x", **TRUSTEE), sites), "differ")


def test_the_test_of_risks_is_a_meta_regression_and_only_it_is_passed_on():
    model, sites = study(formula="y ~ x + z", **TRUSTEE), hospitals(count=10, n=80, shift=0.1)
    (field,) = SiteRisks().fields(model)
    each = [field.of(fit_site(model, rows)) for rows in sites.values()]
    means = pd.DataFrame([rows[["x", "z", "y"]].mean() for rows in sites.values()])
    y, X = means.y, sm.add_constant(means[["x", "z"]])
    theirs = sm.WLS(np.log(y / (1 - y)), X, 80 * y * (1 - y)).fit()
    exact = risk_scatter(*site_risks(model, {field.name: sum(each)}))
    assert (exact.Q, exact.df) == pytest.approx((theirs.ssr, theirs.df_resid))

    passed = field.protect(sum(each), 3)
    rounded = risk_scatter(*site_risks(model, {field.name: passed}))
    assert (rounded.Q, rounded.df) == pytest.approx((exact.Q, exact.df), rel=0.05)
    assert np.count_nonzero(passed) == 3
    assert not field.protect(sum(each[:3]), 3).any()
    assert not field.of(fit_site(model, sites["s0"][:9])).any()

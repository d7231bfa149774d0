from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from corrections import linear_fit_from
from helpers import FLAT, combined, hospitals, study, warned
from numpy.testing import assert_allclose
from scipy.special import expit

from bfi_flower import StudyError, combine, fit_site, simulate
from bfi_flower.methods.stand_in.cloud import draw_cloud
from bfi_flower.methods.stand_in.estimate import stand_ins

SIZES = {f"s{k}": {"size": "uv"[k % 2]} for k in range(30)}


def distance(result):
    table = result.comparison()
    assert_allclose(result.bse, table.pooled_sd, rtol=0.05)
    return table.distance.max()


@pytest.mark.parametrize(
    ("mode", "varying", "formula"),
    [
        ("sealed", {}, "x + z + g"),
        ("masked", {}, "x + z + g"),
        ("masked", {"Intercept": "size"}, "0 + size + x + z + g"),
        ("sealed", {"Intercept": "size", "x": "site"}, "0 + size + x:site + z + g"),
    ],
)
def test_the_linear_model_equals_pooled_least_squares(mode, varying, formula):
    sites = hospitals("gaussian", 6, 30, shift=0.3)
    sites = {name: rows.assign(site=name, **SIZES[name]) for name, rows in sites.items()}
    model = study("gaussian", prior=FLAT, heterogeneity=varying, privacy={"mode": mode})
    ours = simulate(model, sites, method="refined", policy="none")
    ols = smf.ols(f"y ~ {formula}", pd.concat(sites)).fit()
    assert_allclose(sorted(ours.params.drop("log_sigma2")), sorted(ols.params), atol=1e-9)
    assert ours.params["log_sigma2"] == pytest.approx(np.log(ols.scale), abs=1e-9)
    assert ours.bse["z"] == pytest.approx(ols.bse["z"], abs=1e-9)
    assert ours.closed_form_distance > 1


@pytest.mark.parametrize("variance", ["log", "r-bfi"])
def test_the_linear_model_is_exact_under_strong_and_unequal_priors(variance):
    sites = hospitals("gaussian", 3, 25)
    prior = {"precision": 2.0, "site_precision": {"s1": 9.0}, "variance": variance}
    model = study("gaussian", prior=prior)
    ours, pooled = combined(model, sites, method="refined"), fit_site(model, pd.concat(sites))
    theta, cov = pooled.theta_hat, np.linalg.inv(pooled.A_hat)
    if variance == "r-bfi":
        assert_allclose(ours.params, theta, atol=1e-8)
        assert_allclose(ours.cov_params(), cov, atol=1e-8)
    else:
        as_map = {"n": 75, "terms": [{"estimate": x} for x in theta], "covariance": {"cov": cov}}
        assert_allclose(ours.table()[["estimate", "sd"]], linear_fit_from(as_map, 2.0), atol=1e-8)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(
    ("formula", "varying"),
    [
        ("y ~ x + z + g", {}),
        ("y ~ x * z + g + offset(log(e))", {"Intercept": "site"}),
        ("y ~ rcs(x, -1, 0, 1) + g + log(e)", {"Intercept": "size", "g": "size"}),
        ("y ~ 0 + g + x:z + I(x^2) + sqrt(e)", {"x:z": "site"}),
    ],
)
def test_small_sites_reach_the_pooled_fit(family, formula, varying):
    rng = np.random.default_rng(0)
    sites = {
        k: rows.assign(e=rng.gamma(4, 0.25, 70)) for k, rows in hospitals(family, 30, 70).items()
    }
    model = study(family, formula, heterogeneity=varying, sites=SIZES, method="refined")
    result = simulate(model, sites, policy="none", compare=True)
    assert distance(result) < 0.25 < result.closed_form_distance


def test_skewed_covariates_and_a_rare_level():
    rng, sites = np.random.default_rng(4), {}
    for name in range(60):
        x, g = rng.lognormal(0, 0.6, 300), rng.choice(3, 300, p=[0.893, 0.1, 0.007])
        y = rng.logistic(size=300) < -3.7 + 0.7 * x + np.array([0, 0.5, 2.8])[g]
        sites[name] = pd.DataFrame({"y": y, "x": x * 1e5, "g": np.array(list("abc"))[g]})
    result = simulate(
        study(formula="y ~ x + g", method="refined"), sites, policy="none", compare=True
    )
    assert distance(result) < 0.25


@pytest.mark.parametrize("patients", [1, 2])
@pytest.mark.parametrize("event", [0, 1])
def test_a_rare_level_whose_patients_have_uncommon_traits(patients, event):
    rng, traits = np.random.default_rng(patients), list("pqrst")
    rows = pd.DataFrame(rng.random((340, 5)) < 0.12, columns=traits).astype(float)
    rows = rows.assign(x=rng.normal(size=340), rare=0.0)
    rows["y"] = 1.0 * (rng.logistic(size=340) < rows.x + rows.p - 2.5)
    rows.loc[: patients - 1, [*traits, "rare", "y"]] = [1, 1, 1, 1, 1, 1, event]
    model = study(formula=f"y ~ x + {' + '.join(traits)} + rare", method="refined")
    (site,) = stand_ins(model, [fit_site(model, rows)])
    theta = np.array([-2.5, 1, 1, 0, 0, 0, 0, 2])
    residuals = expit(-2.5 + rows.x + rows.p + 2 * rows.rare) - rows.y
    assert site.matched
    assert site.derivatives(theta)[1][-1] == pytest.approx(residuals @ rows.rare, abs=0.05)


def test_a_level_with_a_higher_mean_keeps_a_skewed_column_near_its_bound():
    rng = np.random.default_rng(0)
    high = rng.random(2000) < 0.05
    x = rng.lognormal(1.0 * high, 0.7)
    rows = pd.DataFrame({"y": rng.random(2000) < 0.3, "x": x, "high": high})
    model = study(formula="y ~ x + high", method="refined")
    cloud = draw_cloud(model.moment_columns, fit_site(model, rows), 1)
    own = cloud.X[:, 2] == 1
    low = cloud.X[own, 1] < np.quantile(x[high], 0.25)
    assert np.average(low, weights=cloud.weights[own]) == pytest.approx(0.25, abs=0.1)


def test_many_terms_take_the_matrix_free_tilt():
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(23)]
    sites = {k: pd.DataFrame(rng.normal(size=(200, 23)), columns=names) for k in "abc"}
    sites = {
        k: rows.assign(y=rng.logistic(size=200) < rows.x0 - rows.x1) for k, rows in sites.items()
    }
    result = simulate(
        study(formula=f"y ~ {'+'.join(names)}", method="refined"), sites, compare=True
    )
    assert distance(result) < 0.2 < result.closed_form_distance


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ g"])
def test_a_model_without_numbers_is_exact(family, formula):
    model = study(family, formula, method="refined")
    result = simulate(model, hospitals(family), policy="none", compare=True)
    assert distance(result) < 0.01
    assert not warned(result, "matched")


def test_moments_that_no_rows_could_have_are_named():
    model = study(method="refined")
    fits = [fit_site(model, rows, name) for name, rows in hospitals().items()]
    assert not warned(combine(model, fits), "matched")
    fits[1] = replace(fits[1], A_hat=fits[1].A_hat * 5)
    assert warned(combine(model, fits), "could not be matched", "s1")


@pytest.mark.parametrize("mode", ["sealed", "masked"])
@pytest.mark.parametrize(("count", "n", "expected"), [(4, 2000, False), (40, 50, True)])
def test_the_small_site_warning(mode, count, n, expected):
    result = simulate(study(privacy={"mode": mode}), hospitals(count=count, n=n), policy="none")
    assert warned(result, 'method = "refined"') == expected


def test_plain_payloads_cannot_be_refined_afterwards():
    with pytest.raises(StudyError, match="ask the sites again"):
        combined(study(), hospitals(), method="refined")

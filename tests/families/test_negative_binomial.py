"""The negative binomial family, against statsmodels and SciPy. test_conformance.py has the rest."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FLAT, combined, is_refused, patients, study, warned
from numpy.testing import assert_allclose
from scipy.stats import nbinom

from bfi_flower import DataError, Result, StudyError, fit_site, impute, simulate
from bfi_flower.families.inputs import Observations
from bfi_flower.families.likelihoods.negative_binomial import rising_sum

pytestmark = pytest.mark.without_commitments

NAME, FORMULA = "negative-binomial", "y ~ x + z + g + offset(log(days))"
TRUSTEE = {"privacy": {"mode": "trustee"}, "method": "refined"}
ORDER = ["Intercept", "x", "z", "g[T.b]", "g[T.c]", "alpha"]


def counts(n, seed, alpha=0.6, level=0.0):
    rows, rng = patients(n=n, seed=seed), np.random.default_rng([seed, 2])
    rows["days"] = rng.uniform(1, 6, n)
    mean = rows.days * np.exp(level + 0.4 * rows.x - 0.3 * rows.z + 0.2 * (rows.g == "c"))
    return rows.assign(y=rng.poisson(mean * (rng.gamma(1 / alpha, alpha, n) if alpha else 1)))


SITES = {f"s{k}": counts(250, k) for k in range(4)}
ALL = pd.concat(SITES.values(), ignore_index=True)


def plan(**settings):
    return study(NAME, FORMULA, **{"prior": {"precision": 1e-6}} | settings)


def of_statsmodels(rows, formula="y ~ x + z + g", **options):
    model = smf.negativebinomial(formula, rows, exposure=rows.days)
    start = model.fit(disp=0, maxiter=200).params
    return model.fit(start, method="newton", tol=1e-12, disp=0, **options)


def on_our_scale(theirs):
    """The estimates and standard errors, with log alpha for alpha."""
    theta, sd = theirs.params[ORDER].to_numpy(copy=True), theirs.bse[ORDER].to_numpy(copy=True)
    theta[-1], sd[-1] = np.log(theta[-1]), sd[-1] / theta[-1]
    return theta, sd


@pytest.mark.parametrize("errors", ["model", "robust"])
def test_a_fit_with_an_offset_is_that_of_statsmodels(errors):
    theirs = of_statsmodels(ALL, **({"cov_type": "HC0"} if errors == "robust" else {}))
    ours = combined(plan(prior=FLAT, errors=errors), {"all": ALL})
    assert_allclose([ours.params, ours.bse], on_our_scale(theirs), rtol=1e-5)
    expected = theirs.predict(ALL[:5], exposure=ALL.days[:5])
    assert_allclose(ours.predict(ALL[:5]).prediction, expected, rtol=1e-6)


@pytest.mark.parametrize("log_alpha", [-40, -20, -7, -6.8, -2, 0, 8])
def test_the_likelihood_keeps_its_digits_for_any_alpha(log_alpha):
    y, alpha = np.array([0.0, 1, 2, 17, 3000]), np.exp(log_alpha)
    terms = [alpha * np.arange(count) for count in y]
    sums = [
        [f(t).sum() for t in terms]
        for f in (np.log1p, lambda t: t / (1 + t), lambda t: t / (1 + t) ** 2)
    ]
    assert_allclose(rising_sum(y, np.array(log_alpha * 1.0)), sums, rtol=1e-8, atol=1e-8)
    if log_alpha > -10:
        family, mean = plan().model.family, 4.0
        likelihood = family.likelihood(Observations(np.ones((5, 1)), y))
        value = likelihood.derivatives(np.array([np.log(mean), log_alpha]))[0]
        expected = nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mean)).sum()
        assert family.log_constant(y) - value == pytest.approx(expected, rel=1e-9)


def test_trustee_mode_counts_tiny_sites_and_is_confirmed():
    sites = SITES | {"one": counts(1, 7), "zeros": counts(6, 8).assign(y=0), "few": counts(4, 9)}
    theta, sd = on_our_scale(of_statsmodels(pd.concat(sites.values(), ignore_index=True)))
    first, confirmed = (simulate(plan(confirm=k, **TRUSTEE), sites) for k in (0, 2))
    assert first.n == 1011 and np.abs((first.params - theta) / sd).max() < 0.1
    assert np.abs((confirmed.params - theta) / sd).max() < 0.01
    assert_allclose(confirmed.bse, sd, rtol=0.01)
    first.save("result.json")
    Result.load("result.json").to_html("report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "a negative binomial regression" in page and "rate ratio" in page
    assert "log_alpha" not in first.ratios().index


def test_each_site_can_have_its_own_intercept():
    sites = {f"s{k}": counts(150, k, level=0.4 * k - 0.6) for k in range(4)}
    rows = pd.concat([each.assign(site=name) for name, each in sites.items()], ignore_index=True)
    theta, sd = on_our_scale(of_statsmodels(rows, "y ~ x + z + g + site"))
    ours = simulate(plan(heterogeneity={"Intercept": "site"}, **TRUSTEE), sites)
    assert np.abs((ours.params - theta[1:]) / sd[1:]).max() < 0.05
    assert_allclose(ours.bse, sd[1:], rtol=0.03)


@pytest.mark.parametrize("settings", [{}, TRUSTEE])
def test_counts_without_overdispersion_draw_a_warning(settings):
    poisson = {f"s{k}": counts(250, k, alpha=0) for k in range(4)}
    assert warned(simulate(plan(**settings), poisson), "hardly more than in a Poisson")
    assert not warned(simulate(plan(**settings), SITES), "Poisson")


def test_the_warning_of_a_poisson_model_points_to_this_family():
    assert warned(simulate(study("poisson", FORMULA), SITES), "times its mean", NAME)


@pytest.mark.parametrize("shift", [0.0, -0.1, 0.1, 0.5])
def test_a_follow_up_gives_the_calibration_slope_unless_the_level_is_far_off(shift):
    rows = counts(6000, 5)
    anchor = dict(zip(plan().terms, [shift, 0.5, -0.375, 0, 0.25, np.log(0.6)], strict=True))
    eta = 0.5 * rows.x - 0.375 * rows.z + 0.25 * (rows.g == "c")
    theirs = of_statsmodels(rows.assign(eta=eta), "y ~ eta")
    found = combined(plan(anchor=anchor), {"all": rows}).validation()
    slope = pytest.approx(theirs.params["eta"], abs=0.04) if shift < 0.5 else None
    assert found.get("calibration_slope") == slope


def test_imputed_counts_vary_as_the_model_says():
    model, rows = combined(plan(), SITES), counts(4000, 6)
    filled = impute(model, rows.drop(columns="y"), seed=0)
    assert fit_site(plan(), filled).theta_hat[-1] == pytest.approx(np.log(0.6), abs=0.2)


def test_what_it_cannot_take_is_refused():
    with pytest.raises(DataError, match="whole number"):
        fit_site(plan(), ALL.assign(y=ALL.y + 0.5))
    with pytest.raises(StudyError, match='family = "poisson"'):
        study(NAME, "y ~ z", treatment={"column": "z", "probability": 0.5})


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
@pytest.mark.parametrize("log_alpha", [-30.0, 0.0])
def test_an_anchor_cannot_put_the_weight_on_one_patient(mode, log_alpha):
    sites = SITES | {"s0": SITES["s0"].assign(x=np.append(9.0, SITES["s0"].x[1:]))}
    anchor = dict(zip(plan().terms, [-90, 10, 0, 0, 0, log_alpha], strict=True))
    assert is_refused(plan(anchor=anchor, privacy={"mode": mode}), sites)

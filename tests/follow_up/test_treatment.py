"""Inverse-propensity weights, against weighted fits on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import combined, warned
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from scipy.special import expit

from bfi_flower import Study


def confounded(n=900, seed=0, strength=0.8):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    a = rng.binomial(1, expit(strength * x - 0.2))
    eta, death = 0.6 * x - 0.5 * a, rng.exponential(size=n)
    time = np.minimum(death / np.exp(eta), 1.5)
    return pd.DataFrame(
        {
            "site": np.arange(n) % 3,
            "x": x,
            "a": a,
            "binomial": rng.binomial(1, expit(eta)),
            "gaussian": rng.normal(eta),
            "poisson": rng.poisson(np.exp(eta)),
            "t": time,
            "died": (time < 1.5) * 1,
            "w": 1 / expit((2 * a - 1) * (strength * x - 0.2)),
        }
    )


def weighted(rows, family="binomial", formula=None, slope=0.8, treatment=None, **settings):
    study = Study(
        name="effect",
        family=family,
        formula=formula or f"{family} ~ a",
        treatment={"column": "a", "propensity": "a ~ x"} | (treatment or {}),
        anchor={"Intercept": -0.2, "x": slope},
        **settings,
    )
    return combined(study, {str(site): each for site, each in rows.groupby("site")})


def oracle(rows, family, outcome=None, **options):
    link = getattr(sm.families, family.capitalize())()
    y = rows[outcome or family]
    return sm.GLM(y, sm.add_constant(rows.a), link, var_weights=rows.w, **options).fit(
        cov_type="HC0"
    )


@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson"])
def test_the_effect_and_its_sandwich_error(family):
    rows = confounded()
    result, fit = weighted(rows, family), oracle(rows, family)
    assert_allclose(result.params[:2], fit.params, atol=1e-7)
    assert_allclose(result.cov_params().iloc[:2, :2], fit.cov_params(), rtol=1e-5)
    line, effects = oracle(rows, "gaussian", family), result.treatment_effect()
    difference = effects.filter(like="_difference", axis=0).iloc[0]
    assert_allclose(difference[:4], [line.params.a, line.bse.a, *line.conf_int().loc["a"]])
    if family != "gaussian":
        assert_allclose(effects.iloc[-1][["lower", "upper"]], np.exp(fit.conf_int().loc["a"]), 1e-5)
    assert not result.warnings


def test_rates_take_the_exposure_or_the_time_at_risk():
    rows = confounded()
    fit = oracle(rows, "poisson", "died", exposure=rows.t)
    counts = weighted(rows, "poisson", "died ~ a + offset(log(t))")
    times = weighted(rows, "exponential", "Surv(t, died) ~ a")
    assert_allclose(counts.table()[["estimate", "sd"]].T, [fit.params, fit.bse], rtol=1e-5)
    assert_allclose(times.table()[::-1], counts.table())


@pytest.mark.filterwarnings("ignore")
def test_the_hazard_ratio_agrees_with_lifelines():
    rows = confounded(300)
    options = {"weights_col": "w", "strata": "site", "robust": True}
    fit = CoxPHFitter().fit(rows[["t", "died", "a", "w", "site"]], "t", "died", **options)
    result = weighted(rows, "cox", "Surv(t, died) ~ a")
    assert result.params["a"] == pytest.approx(fit.params_["a"], abs=2e-4)
    assert result.bse["a"] == pytest.approx(fit.standard_errors_["a"], rel=2e-3)


def test_balance_and_effective_size():
    rows = confounded()
    found, arms = weighted(rows).validation(), [each for _, each in rows.groupby("a")]
    sd = np.sqrt(np.mean([arm.x.var() for arm in arms]))
    before = np.diff([arm.x.mean() for arm in arms])
    after = np.diff([np.average(arm.x, weights=arm.w) for arm in arms])
    assert_allclose(found["balance"].loc["x"], np.append(before, after) / sd)
    assert_allclose(found["arms"].effective_n, [arm.w.sum() ** 2 / (arm.w @ arm.w) for arm in arms])
    assert_allclose(found["overlap"].sum(), found["arms"].n)
    assert warned(weighted(rows, slope=0.1), "still differ in x")


def test_poor_overlap_is_warned_of_and_weights_are_trimmed():
    rows = confounded(strength=2.5)
    assert warned(weighted(rows, slope=2.5), "overlap poorly", "trim")
    trimmed = weighted(rows, slope=2.5, treatment={"trim": 0.05})
    fit = oracle(rows.assign(w=rows.w.clip(1 / 0.95, 20)), "binomial")
    assert_allclose(trimmed.params, fit.params, atol=1e-7)


def test_a_trial_needs_no_anchor():
    rows = confounded(strength=0)
    trial = {"column": "a", "probability": 0.45}
    study = Study(name="trial", family="binomial", formula="binomial ~ a", treatment=trial)
    result = combined(study, {"a": rows[:400], "b": rows[400:]})
    risks = rows.groupby("a").binomial.mean()
    assert result.treatment_effect().estimate["risk_ratio"] == pytest.approx(risks[1] / risks[0])
    assert not result.warnings
    wrong = study.replace(treatment=trial | {"probability": 0.8})
    assert warned(combined(wrong, {"a": rows}), "does not explain")


def test_errors_clustered_by_site():
    rows = confounded().assign(site=lambda d: d.index % 12)
    model = sm.WLS(rows.gaussian, sm.add_constant(rows.a), rows.w)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": rows.site}, use_t=True)
    effect = weighted(rows, "gaussian", errors="cluster").treatment_effect().loc["mean_difference"]
    assert_allclose(effect[["lower", "upper"]], fit.conf_int().loc["a"], rtol=2e-3)

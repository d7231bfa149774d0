"""One Newton step from the anchor, against statsmodels and the fit on all patients."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FLAT, combined, hospitals, study, warned
from numpy.testing import assert_allclose

ORDER = ["Intercept", "x", "z", "g[T.b]", "g[T.c]"]


def pooled(sites):
    return pd.concat([rows.assign(site=name) for name, rows in sites.items()], ignore_index=True)


def near(model, theta, sd, distance=0.2):
    signs = (-1.0) ** np.arange(len(sd))
    return model.replace(anchor=dict(zip(model.terms, theta + distance * signs * sd, strict=True)))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_glm_agrees_with_statsmodels(family):
    sites = hospitals(family, n=600)
    link = getattr(sm.families, family.capitalize())()
    oracle = smf.glm("y ~ x + z + g", pooled(sites), family=link)
    fit, robust = oracle.fit(), oracle.fit(cov_type="HC0")
    theta, sd = fit.params[ORDER].to_numpy(), fit.bse[ORDER].to_numpy()
    follow_up = near(study(family, prior=FLAT), theta, sd)

    result = combined(follow_up, sites)
    found = result.validation()
    assert np.abs((result.params - theta) / sd).max() < 0.005
    assert_allclose(result.bse, sd, rtol=0.01)
    assert found["distance"] == pytest.approx(0.2, abs=0.01)
    assert found["log_likelihood"] == pytest.approx(fit.llf, abs=0.01)
    assert found["aic"] == pytest.approx(fit.aic, abs=0.02)
    assert_allclose(found["robust_sd"], robust.bse[ORDER], rtol=0.02)
    assert_allclose(combined(follow_up.replace(errors="robust"), sites).bse, found["robust_sd"])
    assert not result.warnings


def test_a_linear_model_is_exact_from_any_anchor_and_from_single_patients():
    sites = hospitals("gaussian") | {"one": hospitals("gaussian", 1, 1, seed=5)["s0"]}
    fit = smf.ols("y ~ x + z + g", pooled(sites)).fit()
    model = study("gaussian", prior=FLAT)
    result = combined(model.replace(anchor=dict.fromkeys(model.terms, 3.0)), sites)
    assert_allclose(result.params[:-1], fit.params[ORDER], atol=1e-7)
    assert result.validation()["log_likelihood"] == pytest.approx(fit.llf, abs=1e-5)
    assert not result.warnings

    guessed_variance = result.params.to_dict() | {"log_sigma2": 2.0}
    robust = combined(model.replace(anchor=guessed_variance, errors="robust"), sites)
    assert_allclose(robust.bse[:-1], fit.HC0_se[ORDER], rtol=1e-6)
    exact = combined(model.replace(anchor=result.params.to_dict(), errors="robust"), sites)
    assert_allclose(robust.bse, exact.bse, rtol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.parametrize("by", ["site", "half"])
def test_per_site_and_per_group_terms(family, by):
    sites = hospitals(family, 4, 300, shift=0.3)
    halves = {name: {"half": "ab"[k // 2]} for k, name in enumerate(sites)}
    rows = pooled(sites).assign(half=lambda d: d.site.map(lambda name: halves[name]["half"]))
    link = getattr(sm.families, family.capitalize())()
    fit = smf.glm(f"y ~ 0 + {by} + x + z", rows, family=link).fit()
    model = study(family, "y ~ x + z", prior=FLAT, heterogeneity={"Intercept": by}, sites=halves)

    result = combined(combined(model, sites).follow_up(), sites)
    count = len(fit.params)
    assert np.abs((result.params[:count].to_numpy() - fit.params) / fit.bse).max() < 0.01
    assert_allclose(result.bse[:count], fit.bse, rtol=0.01)
    assert result.validation()["aic"] == pytest.approx(
        fit.aic + 2 * (family == "gaussian"), abs=0.02
    )


def test_errors_by_cluster_are_those_of_a_first_study():
    sites, model = hospitals(count=12, shift=0.1), study(errors="cluster", method="refined")
    first = combined(model, sites)
    again = combined(first.follow_up(), sites)
    assert_allclose(again.conf_int(), first.conf_int(), atol=0.01)


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox", "weibull"])
def test_no_step_is_far_off_without_a_warning(family):
    rng, sites, model = np.random.default_rng(1), hospitals(family, 2, 80), study(family)
    best = combined(model, sites)
    for _ in range(4):
        best = combined(best.follow_up(model), sites)
    seen = set()
    for distance in np.geomspace(0.1, 8, 15):
        anchor = best.params + distance * best.bse * rng.uniform(-1, 1, len(best.bse))
        result = combined(model.replace(anchor=anchor.to_dict()), sites)
        seen.add(is_warned := warned(result, "too far for one step"))
        assert is_warned or np.abs((result.params - best.params) / best.bse).max() < 0.15
    assert seen == {True, False}

"""From a poor anchor a follow-up's step is cut short, says so, and still leads to the fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FLAT, combined, hospitals, patients, study, warned
from numpy.testing import assert_allclose

from bfi_flower import Result, simulate


def chain(model, sites, anchor, most=14):
    results = [combined(model.replace(anchor=anchor), sites)]
    while len(results) < most and results[-1].validation()["distance"] > 0.01:
        results.append(combined(results[-1].follow_up(model), sites))
    return results


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox", "weibull"])
@pytest.mark.parametrize("wrong", [{"x": 3.0}, {"z": -7.0}, {"g[b]": 6, "g[c]": 6}])
def test_each_step_raises_the_likelihood_until_the_fit(family, wrong):
    sites, model = hospitals(family, 2, 150), study(family)
    best = chain(model, sites, combined(model, sites).params.to_dict())[-1]
    results = chain(model, sites, best.params.to_dict() | wrong)
    fits = [each.validation()["anchor_log_likelihood"] for each in results]
    assert (np.diff(fits) > -0.01).all()
    assert_allclose(results[-1].params, best.params, atol=1e-3)
    for each in results:
        assert each.validation()["cut_short"] == warned(each, "cut short")
    assert not results[-1].validation()["cut_short"]


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_a_cut_step_is_said_in_the_result_its_file_and_the_report(mode, tmp_path):
    sites = {k: patients(n=300, seed=int(k), intercept=2.5) for k in "012"}
    fit = smf.logit("y ~ x", pd.concat(sites)).fit(disp=0)
    model = study(formula="y ~ x", prior=FLAT, privacy={"mode": mode})
    result = simulate(model.replace(anchor={"Intercept": 6.5, "x": 0.5}), sites, policy="none")
    assert abs(result.params["Intercept"] - fit.params["Intercept"]) < 3
    assert warned(result, "cut short")
    result.save("result.json")
    assert Result.load("result.json").validation()["cut_short"]
    result.to_html("report.html")
    assert "anchor that was cut short" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_with_an_intercept_for_each_site(family):
    sites, model = hospitals(family, 3, 150), study(family, heterogeneity={"Intercept": "site"})
    results = chain(model, sites, {"x": 4.0, "z": 5.0, "g[b]": 0.0, "g[c]": -5.0})
    assert (np.diff([each.validation()["anchor_log_likelihood"] for each in results]) > -0.01).all()
    assert results[-1].validation()["distance"] < 0.01


def test_the_units_of_a_column_do_not_cut_a_short_step():
    sites = {k: rows.assign(x=rows.x / 1000) for k, rows in hospitals("cox").items()}
    first = combined(study("cox", prior=FLAT), sites)
    anchor = (first.params + first.bse).to_dict()
    assert not combined(first.study.replace(anchor=anchor), sites).validation()["cut_short"]

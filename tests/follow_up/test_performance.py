"""How well the anchor predicts, against sums and fits on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import combined, hospitals, patients, study, warned
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import mannwhitneyu

from bfi_flower import StudyError, simulate
from bfi_flower.families.likelihoods.partial import PartialLikelihood
from bfi_flower.families.survival import concordant_pairs

EFFECTS = {"x": 0.7, "z": -0.5, "g[b]": 0.3, "g[c]": 0.9}
TRUE_EFFECTS = {"x": 0.5, "z": -0.4, "g[b]": 0.3, "g[c]": 0.6}


def design(rows):
    return pd.DataFrame({"x": rows.x, "z": rows.z, "b": rows.g == "b", "c": rows.g == "c"}) * 1.0


def predictor(rows, effects=EFFECTS):
    return design(rows).to_numpy() @ list(effects.values())


def auc(eta, y):
    return mannwhitneyu(eta[y == 1], eta[y == 0]).statistic / (y.sum() * (1 - y).sum())


def test_a_published_logistic_model_is_validated():
    sites = hospitals(count=4, n=500)
    rows = pd.concat(sites.values())
    eta, y = predictor(rows) - 0.9, rows.y.to_numpy()
    found = combined(study(anchor={"Intercept": -0.9} | EFFECTS), sites).validation()

    assert not found["apparent"]
    assert found["auc"] == pytest.approx(auc(eta, y), abs=5e-4)
    assert found["brier"] == pytest.approx(np.mean((y - expit(eta)) ** 2))
    assert found["observed_expected"] == pytest.approx(y.sum() / expit(eta).sum())
    slope = sm.Logit(y, sm.add_constant(eta)).fit(disp=0)
    assert_allclose(
        found["performance"].loc["calibration_slope"],
        [slope.params[1], *slope.conf_int()[1]],
        atol=2e-3,
    )
    level = sm.GLM(y, np.ones(len(y)), sm.families.Binomial(), offset=eta).fit()
    assert found["calibration_intercept"] == pytest.approx(level.params[0], abs=1e-3)
    groups = found["calibration"]
    assert len(groups) == 10 and groups.n @ groups.observed == pytest.approx(y.sum())
    assert groups.n @ groups.predicted == pytest.approx(expit(eta).sum(), rel=1e-3)
    first = sites["s0"]
    assert found["by_site"].auc["s0"] == pytest.approx(auc(predictor(first), first.y), abs=2e-3)


def test_small_sites_do_not_bias_the_summary_across_sites():
    sites = {str(k): patients(n=30, seed=k, intercept=-2.5) for k in range(150)}
    found = combined(study(anchor={"Intercept": -2.5} | TRUE_EFFECTS), sites).validation()
    summary = found["across_sites"]
    assert summary.n["observed_expected"] == 150
    assert summary.estimate["observed_expected"] == pytest.approx(found["observed_expected"], 0.01)
    assert summary.estimate["auc"] == pytest.approx(found["auc"], abs=0.015)


def test_figures_are_called_apparent_only_on_the_rows_that_made_the_anchor():
    sites = hospitals()
    first = combined(study(method="refined"), sites)
    typed = study(anchor=first.params.to_dict())
    assert combined(first.follow_up(), sites).validation()["apparent"]
    assert combined(typed, sites).validation()["apparent"]
    assert not combined(typed, hospitals(seed=1)).validation()["apparent"]


def test_a_linear_models_errors_are_in_recorded_units():
    rows = patients("gaussian", 400)
    anchor = {"Intercept": 0.1, "x": 0.4, "log_sigma2": 1.0}
    model = study("gaussian", "y ~ x", columns={"y": {"center": 1, "scale": 2}}, anchor=anchor)
    found = combined(model, {"a": rows[:100], "b": rows[100:]}).validation()
    predicted = 1 + 2 * (0.1 + 0.4 * rows.x)
    error = rows.y - predicted
    assert found["mean_error"] == pytest.approx(error.mean())
    assert found["rmse"] == pytest.approx(np.sqrt((error**2).mean()))
    assert found["r_squared"] == pytest.approx(1 - (error**2).mean() / rows.y.var(ddof=0))
    line = sm.OLS(rows.y, sm.add_constant(predicted)).fit()
    slope = found["performance"].loc["calibration_slope"]
    assert slope.estimate == pytest.approx(line.params["x"])
    assert slope.upper - slope.estimate == pytest.approx(1.96 * line.bse["x"], rel=1e-3)
    assert found["log_likelihood"] == pytest.approx(line.llf, abs=0.01)


def test_the_slope_of_a_poisson_or_cox_model_is_near_the_fitted_one():
    rows = patients("poisson", 2000)
    found = combined(study("poisson", anchor={"Intercept": -1} | EFFECTS), {"a": rows}).validation()
    fit = sm.GLM(rows.y, sm.add_constant(predictor(rows)), sm.families.Poisson()).fit()
    assert found["calibration_slope"] == pytest.approx(fit.params.iloc[1], abs=0.02)

    rows = patients("cox", 1000)
    found = combined(study("cox", anchor=EFFECTS), {"a": rows}).validation()
    fit = sm.PHReg(rows.t, predictor(rows)[:, None], rows.y).fit()
    assert found["calibration_slope"] == pytest.approx(fit.params[0], abs=0.02)
    assert found["concordance"] == pytest.approx(
        concordance_index(rows.t, -predictor(rows), rows.y)
    )


@pytest.mark.parametrize("seed", range(5))
def test_concordance_counts_pairs_under_ties_and_late_entry(seed):
    rng = np.random.default_rng(seed)
    entry, event = rng.integers(3, size=40) * 1.0, rng.integers(2, size=40) * 1.0
    stop, eta = entry + rng.integers(1, 5, size=40), rng.integers(7, size=40) * 1.0
    later = (stop > stop[:, None]) | ((stop == stop[:, None]) & (event == 0))
    comparable = (event[:, None] > 0) & later & (entry < stop[:, None])
    rightly = (np.sign(eta[:, None] - eta) + 1) / 2
    expected = [rightly[comparable].sum(), comparable.sum()]
    assert_allclose(concordant_pairs(eta, stop, event, entry), expected)


@pytest.mark.parametrize("efron", [True, False])
def test_the_terms_in_time_are_those_of_rows_split_at_every_time(efron):
    rng = np.random.default_rng(0)
    X, event, theta = rng.normal(size=(60, 2)), rng.integers(2, size=60) * 1.0, np.array([0.4, -1])
    entry = rng.integers(2, size=60)
    stop = entry + rng.integers(1, 6, size=60)
    row, end = np.array([(i, t) for i in range(60) for t in range(entry[i] + 1, stop[i] + 1)]).T
    wide = np.hstack([X[row], X[row] * end[:, None]])
    split = PartialLikelihood(
        wide, end * 1.0, event[row] * (end == stop[row]), end - 1.0, efron=efron
    )
    _, gradient, H = split.derivatives(np.append(theta, [0, 0]))
    found = PartialLikelihood(X, stop * 1.0, event, entry * 1.0, efron=efron).extended(theta)
    assert_allclose(found[0], gradient, atol=1e-9)
    assert_allclose(found[1], H, atol=1e-9)


def test_hazards_that_cross_are_warned_of_and_proportional_ones_are_not():
    sites, model = hospitals("cox", n=400), study("cox")
    result = combined(combined(model, sites).follow_up(), sites)
    assert list(result.validation()["proportional_hazards"].df) == [1, 1, 2, 4]
    assert not result.warnings

    crossing = {name: rows.assign(t=rows.t ** (1 + rows.z)) for name, rows in sites.items()}
    result = combined(combined(model, crossing).follow_up(), crossing)
    assert warned(result, "not proportional for z,")


def test_a_cox_model_predicts_absolute_risk():
    sites, times = hospitals("cox", n=700), [0.25, 0.5, 1, 2]
    model = study("cox", columns={"g": {"levels": list("abc")}, "t": {"scale": 2}})
    result = combined(combined(model, sites).follow_up(times=times), sites)
    rows = pd.concat(sites.values(), ignore_index=True)
    oracle = CoxPHFitter().fit(design(rows).assign(t=rows.t, y=rows.y), "t", "y")

    at = [0, 0.25, 0.75, 2]
    expected = oracle.predict_survival_function(design(rows[:20]), at).T.to_numpy().ravel()
    predicted = result.predict(rows[:20], times=at)
    assert_allclose(predicted.prediction, expected, atol=0.015)
    truth = np.exp(-np.outer(np.exp(predictor(rows[:20], TRUE_EFFECTS) - 0.4), at)).ravel()
    assert np.mean((predicted.lower <= truth) & (truth <= predicted.upper)) > 0.9
    assert (predicted.upper - predicted.lower).max() < 0.12
    assert list(result.predict(rows[:1]).time) == times
    with pytest.raises(StudyError, match="known from time 0 to 2"):
        result.predict(rows[:1], times=[3])


def test_merging_the_risk_grid_at_small_sites_does_not_raise_the_auc():
    sites = hospitals(count=25, n=40)
    result = simulate(study(formula="y ~ x", columns={}, anchor={"Intercept": -1, "x": 1}), sites)
    rows, found = pd.concat([sites[name] for name in result.included]), result.validation()
    assert found["auc"] == pytest.approx(auc(rows.x, rows.y), abs=0.01)  # its noise is 0.0035
    assert warned(result, "The calibration plot is rough")
    each = [auc(sites[name].x, sites[name].y) for name in result.included]
    assert_allclose(found["by_site"].loc[list(result.included), "auc"], each, atol=0.012)


def test_an_anchor_in_the_wrong_units_is_warned_of():
    wrong = study(formula="y ~ x", columns={}, anchor={"Intercept": 14, "x": 0.5})
    result = combined(wrong, hospitals())
    assert warned(result, "mean nothing", "centres and scales")
    assert warned(result, "the grid of risk ends")


def test_the_figures_are_the_same_from_fits_at_hand_as_from_payloads():
    model = study("exponential", "Surv(t, y) ~ x", anchor={"x": 0.5, "log_rate": -0.3})
    sites = hospitals("exponential")
    by_hand, sent = combined(model, sites).validation(), simulate(model, sites).validation()
    pd.testing.assert_frame_equal(by_hand["performance"], sent["performance"])

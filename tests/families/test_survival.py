import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FLAT, SURVIVAL, combined, hospitals, patients, study, warned
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from bfi_flower import DataError, StudyError, fit_site, simulate
from bfi_flower.errors import FitError
from bfi_flower.families.likelihoods.partial import PartialLikelihood


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("covariates", [["x"], ["x", "z"]])
@pytest.mark.parametrize("delayed", [False, True])
def test_cox_with_heavy_ties_equals_statsmodels(ties, covariates, delayed):
    rows = patients("cox", 300)
    rows["t"] = np.ceil(rows.t * 3)
    rows["s"] = np.floor(rows.t * (rows.index % 3) / 3)
    formula = f"Surv({'s, ' * delayed}t, y) ~ {' + '.join(covariates)}"
    ours = combined(study("cox", formula, prior=FLAT, survival={"ties": ties}), {"a": rows})
    # statsmodels counts a patient as at risk at the time of entry itself; R and we do not.
    entry = rows.s + 0.5 if delayed else None
    theirs = sm.PHReg(rows.t, rows[covariates], rows.y, entry, ties=ties).fit(tol=1e-12)
    assert_allclose(ours.params, theirs.params, atol=1e-6)
    assert_allclose(ours.bse, theirs.bse, atol=1e-6)


def test_cox_is_exact_where_risk_sets_differ_hugely():
    rng = np.random.default_rng(0)
    x, stop = rng.normal(size=(40, 1)), rng.uniform(1, 2, 40)
    entry = stop - rng.uniform(0.05, 1, 40)
    for beta in (30.0, 2000.0):
        eta = beta * x[:, 0]
        direct = sum(logsumexp(eta[(entry < t) & (stop >= t)]) for t in stop) - eta.sum()
        assert PartialLikelihood(x, stop, np.ones(40), entry).derivatives(np.array([beta]))[
            0
        ] == pytest.approx(direct)


def test_weibull_equals_lifelines():
    rows = patients("weibull", 400)
    ours = fit_site(study("weibull", "Surv(t, y) ~ x", prior=FLAT), rows).theta_hat
    aft = WeibullAFTFitter().fit(rows[["t", "y", "x"]], "t", "y").params_
    rho, scale = np.exp(aft["rho_", "Intercept"]), aft["lambda_"]
    assert_allclose(ours, [-rho * scale["x"], -rho * scale["Intercept"], np.log(rho)], atol=2e-4)


HAZARDS = {
    "cox": ([], lambda t: 1 + np.sin(3 * t) ** 2),
    "exponential": ([-0.3], lambda t: np.exp(-0.3) + 0 * t),
    "weibull": ([-0.3, 0.4], lambda t: np.exp(0.1) * t ** (np.exp(0.4) - 1)),
    "gompertz": ([-1, -0.2], lambda t: np.exp(-1 + t * np.exp(-0.2))),
    "piecewise": ([-1, 0, -0.5], lambda t: np.exp(np.select([t <= 0.4, t <= 1], [-1, 0], -0.5))),
    "polynomial": ([-1, 1.2, -0.5], lambda t: np.exp(-1 + 1.2 * t - 0.5 * t**2)),
}


@pytest.mark.parametrize("family", SURVIVAL)
def test_the_truth_is_recovered_with_delayed_entry(family):
    baseline, hazard = HAZARDS[family]
    rng, grid, sites = np.random.default_rng(3), np.linspace(0, 2.5, 25_001), {}
    H = np.cumsum(hazard(grid)) * 1e-4
    for name in "abc":
        x, s = rng.normal(size=4000), rng.uniform(0, 0.5, 4000) * rng.integers(2, size=4000)
        t = np.interp(rng.exponential(np.exp(-0.5 * x)), H, grid)
        sites[name] = pd.DataFrame({"x": x, "s": s, "t": t, "y": t < 2.5}).query("t > s")
    result = simulate(study(family, "Surv(s, t, y) ~ x"), sites)
    assert (abs(result.params - [0.5, *baseline]) < 3.5 * result.bse).all()
    assert result.ratios().loc["x", "ratio"] == pytest.approx(np.exp(0.5), rel=0.05)
    if baseline:
        curve = result.predict(pd.DataFrame({"x": [1.0]}), times=[0, 0.7, 2], alpha=0.001)
        truth = np.exp(-np.interp([0, 0.7, 2], grid, H - H[0]) * np.exp(0.5))
        assert ((curve.lower <= truth) & (truth <= curve.upper)).all()
        assert (curve.upper - curve.lower).max() < 0.06


@pytest.mark.parametrize("family", SURVIVAL)
def test_days_fit_as_years_do(family):
    cuts = {"cuts": [0.4 * 365, 365]} if family == "piecewise" else SURVIVAL[family]
    in_years, in_days = study(family, prior=FLAT), study(family, prior=FLAT, survival=cuts)
    for seed in range(8):
        rows = patients(family, 150, seed)
        rows["t"] = rows.t ** (0.6 if family == "gompertz" else 1)  # a rising hazard
        years, days = fit_site(in_years, rows), fit_site(in_days, rows.assign(t=rows.t * 365))
        assert_allclose(days.theta_hat[:4], years.theta_hat[:4], atol=1e-6)


@pytest.mark.parametrize("family", SURVIVAL)
@pytest.mark.parametrize("unit", [1, 365])
def test_small_sites_converge_even_without_events(family, unit):
    cuts = {"cuts": [0.4 * unit, unit]} if family == "piecewise" else SURVIVAL[family]
    sites = {f"s{k}": patients(family, 12 + k, k, -1.0) for k in range(30)} | {
        "big": patients(family, 900)
    }
    sites["s0"]["y"] = 0
    sites = {name: rows.assign(t=rows.t * unit) for name, rows in sites.items()}
    result = simulate(study(family, survival=cuts), sites, policy="none")
    assert result.left_out == {}
    assert result.params["x"] == pytest.approx(0.5, abs=0.15)
    assert warned(result, "events over 31 sites")


@pytest.mark.parametrize("family", SURVIVAL)
def test_a_time_of_zero(family):
    rows = patients(family)
    rows.loc[0, ["t", "y"]] = 0, 0
    assert_allclose(
        fit_site(study(family), rows).theta_hat,
        fit_site(study(family), rows[1:]).theta_hat,
        atol=1e-7,
    )
    rows.loc[0, "y"] = 1
    if family == "weibull":
        with pytest.raises(DataError, match=r"weibull family .* time zero"):
            fit_site(study(family), rows)
    else:
        assert fit_site(study(family), rows).events == rows.y.sum()


def test_bad_times_and_events_are_named_together():
    rows = patients("cox").assign(s=0.0)
    rows.loc[3, "t"], rows["y"] = -1, rows.y + 1
    with pytest.raises(DataError, match=r'(?s)levels = \["1", "2"\].*row 4.*negative.*later than'):
        fit_site(study("cox", "Surv(s, t, y) ~ x"), rows)


def test_baseline_terms_vary_like_any_other():
    sites = hospitals("piecewise", n=1500, shift=0.5)
    result = simulate(study("piecewise", heterogeneity={"log_rate": "site"}), sites, compare=True)
    assert result.against_reference("s0").estimate[
        "log_rate[1]@s2 - log_rate[1]@s0"
    ] == pytest.approx(1, abs=0.2)
    assert result.comparison().distance.max() < 0.3


def test_cox_predicts_relative_hazards_only():
    result = combined(study("cox", "Surv(t, y) ~ x"), hospitals("cox"))
    one = pd.DataFrame({"x": [1]})
    assert_allclose(result.predict(one), result.ratios())
    with pytest.raises(StudyError, match="no survival curve"):
        result.predict(one, times=[1])


def test_a_curvature_that_overflows_is_an_error():
    lone = pd.DataFrame({"t": [53.0], "y": 1, "age": 70, "sbp": 150})
    model = study("weibull", "Surv(t, y) ~ age + sbp", columns={}, prior={"precision": 0.01})
    with pytest.raises(FitError, match=r"overflows\. Centre and scale"):
        fit_site(model, lone)

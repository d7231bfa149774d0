"""`site compare`, against statsmodels and lifelines on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FLAT, Consortium, cli, hospitals, study
from lifelines import CoxPHFitter, WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar
from statsmodels.genmod import families
from statsmodels.miscmodels.ordinal_model import OrderedModel

from bfi_flower import simulate

pytestmark = pytest.mark.without_commitments
RIGHT = "x + z + g"
POOLED = {"method": "refined", "privacy": {"mode": "trustee"}, "prior": FLAT}


@pytest.fixture
def compared(tmp_path):
    def run(asked, sites, *options, rows=None, result=None):
        (result or simulate(asked, sites)).save("result.json")
        group = Consortium(tmp_path).enrol({"s0": sites["s0"] if rows is None else rows})
        return cli("site", "compare", "result.json", "--config", group.config("s0"), *options)

    return run


def figures(run, asked, sites, *options, **more):
    return run(asked, sites, "--json", "-", *options, **more).json


def pooled(sites):
    return pd.concat([rows.assign(site=name) for name, rows in sites.items()], ignore_index=True)


def ends(figure):
    return [figure["estimate"], figure["lower"], figure["upper"]]


def wald(fit, term):
    return [fit.params[term], *fit.conf_int().loc[term]]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_events_and_calibration_are_those_of_the_pooled_fit(compared, family):
    sites, kind = hospitals(family, shift=0.3), getattr(families, family.title())()
    own = sites["s0"].copy()
    own["mean"] = smf.glm(f"y ~ {RIGHT}", pooled(sites), family=kind).fit().predict(own)
    own["eta"], observed = kind.link(own["mean"]), own.y.sum()
    found = figures(compared, study(family, **POOLED), sites)

    (total,) = found["totals"]
    if family == "binomial":
        limits = np.array(stats.binomtest(observed, len(own)).proportion_ci()) * len(own)
    else:
        limits = stats.chi2.ppf([0.025, 0.975], [2 * observed, 2 * observed + 2]) / 2
    assert total["observed"] == observed
    assert_allclose(ends(total["ratio"]), np.append(observed, limits) / own["mean"].sum(), 3e-3)
    in_the_large = smf.glm("y ~ 1", own, family=kind, offset=own.eta).fit()
    assert_allclose(ends(found["calibration_intercept"]), wald(in_the_large, "Intercept"), 0, 5e-3)
    slope = smf.glm("y ~ eta", own, family=kind).fit()
    assert_allclose(ends(found["calibration_slope"]), wald(slope, "eta"), 0, 0.01)
    fifths = own.groupby(pd.qcut(own.eta, 5), observed=True)
    assert_allclose([x["expected"] for x in found["groups"]], fifths["mean"].sum(), 0.01)
    assert_allclose([x["observed"] for x in found["groups"]], fifths.y.sum(), 0, 1)


@pytest.mark.parametrize("variance", ["log", "r-bfi"])
def test_a_mean_is_compared_in_its_recorded_unit(compared, variance):
    sites = {k: x.assign(y=120 + 15 * x.y) for k, x in hospitals("gaussian", shift=0.2).items()}
    columns = {**study().columns, "y": {"center": 100, "scale": 10}}
    prior = FLAT | {"variance": variance}
    asked = study("gaussian", columns=columns, method="refined", prior=prior)
    fit, own = smf.ols(f"y ~ {RIGHT}", pooled(sites)).fit(), sites["s0"]
    found = figures(compared, asked, sites)
    gap, half = (own.y - fit.predict(own)).mean(), 1.96 * np.sqrt(fit.scale / len(own))
    assert_allclose(ends(found["totals"][0]["difference"]), [gap, gap - half, gap + half], 0, 0.02)
    slope = smf.ols("y ~ eta", own.assign(eta=fit.predict(own))).fit().params["eta"]
    assert_allclose(found["calibration_slope"]["estimate"], slope, 1e-5)


def test_overdispersed_counts_get_a_wider_interval(compared):
    rng = np.random.default_rng(0)
    sites = {
        name: rows.assign(y=rng.poisson(rng.gamma(1, 4 * np.exp(0.5 * rows.x))))
        for name, rows in hospitals().items()
    }
    fit = smf.negativebinomial("y ~ x", pooled(sites)).fit(disp=0)
    mean = fit.predict(sites["s0"])
    (total,) = figures(compared, study("negative-binomial", "y ~ x", **POOLED), sites)["totals"]
    assert_allclose(total["expected"], mean.sum(), 0.01)
    se = np.sqrt((mean + fit.params["alpha"] * mean**2).sum()) / mean.sum()
    se *= np.sqrt(total["ratio"]["estimate"])  # the variance grows with the true ratio
    assert_allclose(total["ratio"]["upper"] - total["ratio"]["lower"], 2 * 1.96 * se, 0.1)


def test_each_level_of_an_ordered_outcome(compared):
    sites = {k: x.assign(y=np.digitize(x.y, [-1, 0.5])) for k, x in hospitals("gaussian").items()}
    asked = study("ordinal", "y ~ x + z", columns={"y": {"levels": [0, 1, 2]}}, **POOLED)
    rows, own = pooled(sites), sites["s0"]
    fit = OrderedModel(rows.y, rows[["x", "z"]], distr="logit").fit(method="bfgs", disp=0)
    totals = figures(compared, asked, sites)["totals"]
    assert [each["observed"] for each in totals] == np.bincount(own.y).tolist()
    assert_allclose([x["expected"] for x in totals], fit.predict(own[["x", "z"]]).sum(), 0.01)


def test_a_parametric_hazard_expects_its_cumulative_hazard(compared):
    sites = hospitals("weibull", shift=0.3)
    own, fit = sites["s0"], WeibullAFTFitter().fit(pooled(sites)[["t", "y", "x", "z"]], "t", "y")
    expected = np.trace(fit.predict_cumulative_hazard(own, times=own.t.to_numpy()))
    asked = study("weibull", "Surv(t, y) ~ x + z", **POOLED)
    (total,) = figures(compared, asked, sites)["totals"]
    assert_allclose([total["observed"], total["expected"]], [own.y.sum(), expected], 0.01)


def test_cox_has_a_slope_and_expected_events_only_with_a_baseline(compared):
    sites = hospitals("cox", shift=0.3)
    rows, own = pooled(sites)[["t", "y", "x", "z", "site"]], sites["s0"]
    asked = study("cox", "Surv(t, y) ~ x + z", prior=FLAT)
    beta = CoxPHFitter().fit(rows, "t", "y", strata="site").params_
    scored = own[["t", "y"]].assign(eta=own[["x", "z"]] @ beta)
    slope = CoxPHFitter().fit(scored, "t", "y").params_["eta"]
    found = figures(compared, asked, sites)
    assert_allclose(found["calibration_slope"]["estimate"], slope, 0.02)
    assert (found["totals"], found["events"]) == ([], own.y.sum())
    assert "follow-up --times" in found["notes"][0]

    later = asked.replace(anchor=beta.to_dict(), describe={"times": [0.4, 0.8, 1.2]})
    (total,) = figures(compared, later, sites)["totals"]
    common = CoxPHFitter().fit(rows.drop(columns="site"), "t", "y")
    expected = np.trace(common.predict_cumulative_hazard(own, times=own.t.clip(upper=1.2).values))
    assert total["observed"] == own.y[own.t <= 1.2].sum()
    assert_allclose(total["expected"], expected, 0.03)


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
def test_the_shrunken_effect_is_that_of_a_mixed_model(compared, mode):
    sites = hospitals("gaussian", count=12, n=30, shift=0.1)
    settings = {"heterogeneity": {"Intercept": "random"}, "privacy": {"mode": mode}}
    asked = study("gaussian", "y ~ x + z", **POOLED | settings)
    fit = smf.mixedlm("y ~ x + z", pooled(sites), groups="site").fit(method="powell", ftol=1e-10)
    effect = figures(compared, asked, sites)["effects"]["Intercept"]
    assert_allclose(effect["estimate"], fit.random_effects["s0"].iloc[0], 0, 0.01)
    least = 1.96 * np.sqrt(fit.random_effects_cov["s0"].iloc[0, 0])  # with the fixed terms known
    assert least < effect["upper"] - effect["estimate"] < 1.4 * least


def test_a_site_without_events_is_shrunk_to_its_conditional_mode(compared):
    sites = hospitals(count=6, n=100, shift=0.3)
    result = simulate(study(formula="y ~ x", heterogeneity={"Intercept": "random"}), sites)
    own, tau = sites["s0"][:12].assign(y=0), result.random_effects().sd.iloc[0]
    eta = result.params["Intercept"] + result.params["x"] * own.x
    mode = minimize_scalar(lambda u: np.logaddexp(0, eta + u).sum() + (u / tau) ** 2 / 2).x
    found = figures(compared, None, sites, rows=own, result=result)
    assert_allclose(found["effects"]["Intercept"]["estimate"], mode, 1e-5)
    assert found["totals"][0]["ratio"]["lower"] == 0
    assert found["calibration_intercept"] is found["calibration_slope"] is None


def test_a_level_for_each_site_leaves_only_the_slope(compared):
    sites = hospitals(shift=1)
    fit, own = smf.logit(f"y ~ site + {RIGHT}", pooled(sites)).fit(disp=0), sites["s0"]
    own = own.assign(eta=fit.predict(own.assign(site="s0"), which="linear"))
    found = figures(compared, study(heterogeneity={"Intercept": "site"}, **POOLED), sites)
    assert not found["totals"] and "a level of its own" in found["notes"][0]
    slope = wald(smf.logit("y ~ eta", own).fit(disp=0), "eta")
    assert_allclose(ends(found["calibration_slope"]), slope, 0, 0.01)


def test_a_further_model_has_its_own_rows_and_nothing_is_written(compared, tmp_path):
    sites = hospitals()
    asked = study(models={"treated": {"formula": "y ~ x", "include": {"z": [1]}}})
    done = compared(asked, sites, "--model", "treated")
    own = sites["s0"].query("z == 1")
    assert f"{len(own)} patients" in done.out and f"Events: {own.y.sum()} observed" in done.out
    assert not list(tmp_path.rglob("*.jsonl*"))
    assert compared(asked, sites, "--model", "none").status == 2


def test_a_treatments_effect_is_refused(compared):
    asked = study(formula="y ~ z", treatment={"column": "z", "probability": 0.5})
    done = compared(asked, hospitals())
    assert done.status == 2 and "predicts no patient's outcome" in done.err


def test_an_imputed_result_is_held_against_the_complete_rows(compared):
    sites = hospitals()
    sites["s0"].loc[:19, "x"] = None
    asked, own = study(formula="y ~ x + z", impute={"columns": ["x"], "m": 3}), sites["s0"][20:]
    result = simulate(asked.replace(**POOLED), sites)
    found = figures(compared, None, sites, result=result)
    assert found["patients"] == 180 and "without a gap" in found["notes"][0]
    assert_allclose(found["totals"][0]["expected"], result.predict(own).prediction.sum())

"""The ordinal family against statsmodels, and against a likelihood that is written out here."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import cli, combined, warned
from numpy.testing import assert_allclose
from ordinal_helpers import CUTS, LEVELS, REFINED, TRUTH, graded, ordinal, pooled
from scipy.optimize import minimize
from scipy.special import expit, logit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from bfi_flower import Result, Study, StudyError, simulate
from bfi_flower.errors import FitError

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.without_commitments]


def of_statsmodels(rows, **options):
    """Its fit, with the estimates and their covariance carried from log gaps to cuts."""
    model = OrderedModel(rows.y, rows[["x", "z"]], distr="logit", **options)
    fit = model.fit(method="bfgs", gtol=1e-8, disp=0, warn_convergence=False)

    def with_cuts(params):
        return np.append(params[:2], model.transform_threshold_params(params)[1:-1])

    params = fit.params.to_numpy()
    slopes = approx_fprime(params, with_cuts, centered=True)
    return fit, with_cuts(params), slopes @ fit.cov_params().to_numpy() @ slopes.T


def log_likelihood(y, at_cuts):
    """`at_cuts` holds each row's log odds of lying at or below each cut."""
    below = np.pad(expit(at_cuts), ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
    return np.log(np.diff(below)[np.arange(len(y)), y]).sum()


def test_one_site_has_the_fit_and_the_predictions_of_statsmodels():
    rows = graded(1, 300)["s0"]
    theirs, theta, cov = of_statsmodels(rows)
    ours = combined(ordinal(), {"all": rows})
    assert list(ours.params.index) == list(TRUTH)
    assert_allclose(ours.params, theta, atol=1e-4)
    assert_allclose(ours.bse, np.sqrt(np.diag(cov)), rtol=1e-3)

    new = rows[:3].assign(x=[2.0, -1.0, np.nan])
    found = ours.predict(new)
    assert found.level.tolist() == list("0123") * 3
    assert found.loc[2].prediction.isna().all()
    assert_allclose(found.prediction[:8], np.ravel(theirs.predict(new[["x", "z"]][:2])), atol=1e-5)

    def log_odds(at):
        return logit(np.diff([0, *expit(at[2:] - at[:2] @ [2.0, new.z[0]]), 1]))

    slopes = approx_fprime(theta, log_odds, centered=True)
    half = 1.959964 * np.sqrt(np.diag(slopes @ cov @ slopes.T))
    assert_allclose(found.upper[:4], expit(log_odds(theta) + half), atol=1e-4)


def test_an_offset_is_that_of_statsmodels():
    rows = graded(1)["s0"].assign(e=np.linspace(-1, 2, 150))
    theta = of_statsmodels(rows, offset=rows.e)[1]
    assert_allclose(
        combined(ordinal("y ~ x + z + offset(e)"), {"a": rows}).params, theta, atol=1e-3
    )


def test_tiny_sites_that_lack_levels_give_the_pooled_fit():
    sites = graded(30, 5)
    sites["s0"], sites["s1"]["y"], sites["s2"]["y"] = sites["s0"][:1], 3, [0, 0, 3, 3, 0]
    _, theta, cov = of_statsmodels(pooled(sites))
    result, sd = simulate(ordinal(**REFINED), sites), np.sqrt(np.diag(cov))
    assert result.n == 146
    assert np.abs((result.params - theta) / sd).max() < 0.2
    assert_allclose(result.bse, sd, rtol=0.03)


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_the_closed_forms_take_sites_that_lack_any_level(mode):
    sites = graded(4, 400)
    for level in range(4):
        rows = graded(1, 30, seed=level + 1)["s0"]
        sites[f"without {level}"] = rows[rows.y != level]
    rules = {"privacy": {"mode": mode}, "errors": "robust"}
    result = combined(ordinal(**rules), sites)
    _, theta, cov = of_statsmodels(pooled(sites))
    assert np.abs((result.params - theta) / np.sqrt(np.diag(cov))).max() < 0.5
    assert_allclose(result.bse, np.sqrt(np.diag(cov)), rtol=0.05)


def test_a_sites_own_fit_without_a_level_is_that_of_the_other_levels():
    rows = graded(1)["s0"].query("y != 1")
    fit = combined(ordinal(heterogeneity={"cut": "site"}), {"a": rows})
    assert_allclose(fit.params, of_statsmodels(rows)[1][[0, 1, 2, 2, 3]], atol=1e-4)
    chances = fit.predict(rows[:1], site="a").prediction
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    assert chances.iloc[1] < 1e-6


@pytest.mark.parametrize("settings", [{}, REFINED], ids=["bfi", "refined"])
def test_a_middle_level_that_nobody_has_is_named(settings):
    sites = {name: rows[rows.y != 2] for name, rows in graded().items()}
    with pytest.raises(FitError, match="no room for the outcome's level '2'"):
        simulate(ordinal(**settings), sites)


def test_without_covariates_the_cuts_are_the_log_odds_of_the_shares():
    sites = graded()
    shares = np.bincount(pooled(sites).y).cumsum() / 450
    result = simulate(ordinal("y ~ 1", confirm=1, **REFINED), sites)
    assert_allclose(result.params, logit(shares[:-1]), atol=1e-3)


def test_each_site_can_have_its_own_cuts():
    sites = graded(4, 60, shift=0.4)
    sites["s1"] = sites["s1"].query("y != 1")
    sites["s2"] = sites["s2"].query("y != 3")
    present = [np.unique(rows.y, return_inverse=True)[1] for rows in sites.values()]
    ends = np.cumsum([2, *(y.max() for y in present)])

    def loss(theta):
        beta, *cuts, _ = np.split(theta, ends)
        etas = (rows[["x", "z"]].to_numpy() @ beta for rows in sites.values())
        parts = zip(present, cuts, etas, strict=True)
        return -sum(log_likelihood(y, at - eta[:, None]) for y, at, eta in parts)

    start = np.concatenate([[0, 0], *(np.linspace(-1, 1, y.max()) for y in present)])
    with np.errstate(all="ignore"):
        theta = minimize(loss, start, method="SLSQP", tol=1e-10).x
    sd = np.sqrt(np.diag(np.linalg.inv(approx_hess(theta, loss))))[:2]
    for confirm, within in ((0, 0.03), (1, 0.005)):
        own = ordinal(heterogeneity={"cut": "site"}, confirm=confirm, **REFINED)
        result = simulate(own, sites, compare=True)
        assert np.abs((result.params - theta[:2]) / sd).max() < within
        assert_allclose(result.bse, sd, rtol=0.02)
    assert_allclose(result.comparison()["pooled"], theta[:2], atol=1e-3)


def test_cuts_that_differ_between_sites_draw_a_remedy_that_works():
    sites = graded(shift=1.0, n=300)
    for mode in ("sealed", "masked"):
        assert warned(simulate(ordinal(privacy={"mode": mode}), sites), ' cut = "site"')


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"columns": {}}, "three or more levels of 'y'"),
        ({"columns": {"y": {"levels": ["0", "1"]}}}, 'family = "binomial"'),
        ({"heterogeneity": {"Intercept": "site"}}, 'write cut = "site"'),
        ({"heterogeneity": {"cut[0|1]": "site"}}, "only all together"),
        ({"heterogeneity": {"cut": "random"}, **REFINED}, "cannot be random"),
        ({"anchor": TRUTH | {"cut[1|2]": 1.0}}, "level '2'. Give them in rising order"),
        ({"formula": "y ~ z", "treatment": {"column": "z", "probability": 0.5}}, '"binomial"'),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_nearest_thing(settings, words):
    with pytest.raises(StudyError, match=words):
        ordinal(**settings)


def test_the_test_of_proportional_odds_is_the_score_test():
    sites = graded(n=400, bend=0.9)
    rows = pooled(sites)
    theirs, theta, _ = of_statsmodels(rows)
    anchor = dict(zip(TRUTH, theta, strict=True))
    result = simulate(ordinal(anchor=anchor, privacy={"mode": "trustee"}), sites)

    def with_slopes_by_cut(at):
        slopes = at[:2, None] + np.pad(at[5:].reshape(2, 2), ((0, 0), (1, 0)))
        return log_likelihood(rows.y, at[2:5] - rows[["x", "z"]].to_numpy() @ slopes)

    at = np.pad(theta, (0, 4))
    score = approx_fprime(at, with_slopes_by_cut, centered=True)
    statistic = -score @ np.linalg.solve(approx_hess(at, with_slopes_by_cut), score)
    found = result.validation()
    tests = found["proportional_odds"]
    assert tests.df.to_dict() == {"x": 2, "z": 2, "GLOBAL": 4}
    assert tests.chi2["GLOBAL"] == pytest.approx(statistic, rel=1e-3)
    assert found["log_likelihood"] == pytest.approx(theirs.llf, abs=1e-3)
    assert found["calibration_slope"] == pytest.approx(1, abs=1e-3)
    assert warned(result, "Odds are not proportional for z,")

    result.save("result.json")
    Result.load("result.json").to_html("report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    for words in ("Tests of proportional odds", "y is 0, 1, 2, 3.", "higher levels"):
        assert words in page


def test_proportional_odds_draw_no_warning_and_the_test_ignores_centres():
    sites, found = graded(n=400), []
    sites["s0"] = sites["s0"].query("y != 1")
    for center in (0, 3):
        columns = LEVELS | {"x": {"center": center}}
        own = {"heterogeneity": {"cut": "site"}, "privacy": {"mode": "trustee"}}
        result = simulate(ordinal(anchor={"x": 0.5, "z": -0.4}, columns=columns, **own), sites)
        assert not warned(result, "not proportional")
        found.append(result.validation()["proportional_odds"].chi2)
    assert_allclose(*found, rtol=0.01)


def test_a_step_from_a_far_anchor_keeps_the_cuts_in_order():
    anchor = TRUTH | dict(zip(CUTS, [-0.5, 0, 3.5], strict=True))
    sites = {name: rows[(rows.y != 2) | (rows.index < 30)] for name, rows in graded().items()}
    result = simulate(ordinal(anchor=anchor, privacy={"mode": "trustee"}), sites)
    assert (np.diff(result.params[list(CUTS)]) > 0).all()
    assert warned(result, "cut short")


def test_a_plan_takes_it_as_a_further_model_with_the_intercepts_setting():
    models = {"shift": {"family": "ordinal", "formula": "y ~ x + z"}}
    settings = {"models": models, "heterogeneity": {"Intercept": "site"}, "columns": LEVELS}
    table = {"by": "y", "columns": ["x"]}
    plan = Study(name="plan", family="gaussian", formula="x ~ z", describe=table, **settings)
    alone = simulate(ordinal(heterogeneity={"cut": "site"}, prior={}), graded())
    assert_allclose(simulate(plan, graded()).models["shift"].params, alone.params)


def test_init_drafts_the_levels_in_order_and_the_commands_take_the_draft():
    rows = pd.concat(graded(), names=["site"]).reset_index("site")
    rows.assign(y=rows.y + 8).to_csv("rows.csv", index=False)
    drafting = "init", "rows.csv", "--formula", "y ~ x + z", "--family", "ordinal", "--out"
    assert cli(*drafting, "codes.toml").status == 0
    assert Study.load("codes.toml").terms[2:] == ("cut[8|9]", "cut[9|10]", "cut[10|11]")
    run = cli("simulate", "codes.toml", "rows.csv", "--site-column", "site", "--json", "r.json")
    assert "y is 8, 9, 10, 11." in run.out
    assert cli("predict", "r.json", "rows.csv").out.startswith("row,level,prediction,lower,upper")

    words = np.array(["none", "mild", "moderate", "severe"])
    rows.assign(y=words[rows.y]).to_csv("rows.csv", index=False)
    assert cli(*drafting, "words.toml").status == 0
    assert "CHECK: Put the levels of y in their true order" in Path("words.toml").read_text()


def test_the_stroke_trial_by_country_has_the_fit_of_polr(shared):
    rows = pd.read_csv(shared / "data/ist-wide.csv").query("1 <= OCCODE <= 4")
    known = json.loads((shared / "reference/r-wide.json").read_text())["ist-ordinal"]
    theta, sd = np.array([*known["terms"].values(), *known["cuts"]]).T
    result = simulate(Study.load(shared / "wide/ist-ordinal.toml"), rows, site_column="COUNTRY")
    assert result.n == known["n"]
    assert np.abs((result.params - theta) / sd).max() < 0.05
    assert_allclose(result.bse, sd, rtol=0.02)

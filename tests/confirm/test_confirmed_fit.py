"""`confirm`: the follow-ups lead to the pooled fit, and the result says how far they got."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FLAT, combined, hospitals, patients, study, warned
from numpy.testing import assert_allclose

from bfi_flower import PrivacyError, Result, StudyError, simulate
from bfi_flower.coordinator.confirmation import Confirming
from bfi_flower.result import record_of

pytestmark = pytest.mark.without_commitments

TRUSTEE = {"mode": "trustee"}
# The closed forms are far off on these.
SMALL = {f"s{k}": patients(n=25, seed=k, intercept=-1.5) for k in range(14)}


def assert_pooled(result, formula, rows):
    fit = smf.logit(formula, rows).fit(disp=0)
    names = [name.replace("[", "[T.") for name in result.params.index]
    assert (np.abs(result.params.to_numpy() - fit.params[names]) < 0.02 * fit.bse[names]).all()
    assert_allclose(result.bse, fit.bse[names], rtol=0.02)


def test_a_poor_first_result_is_confirmed_and_loses_its_warning():
    model = study(privacy=TRUSTEE, formula="y ~ x + z")
    first, result = simulate(model, SMALL), simulate(model.replace(confirm=3), SMALL)
    assert warned(first, "bias the closed forms") and (first.rounds, first.converged) == (1, None)
    assert_pooled(result, "y ~ x + z", pd.concat(SMALL))
    assert result.converged and result.rounds > 2 and not warned(result, "closed forms")
    assert result.validation()["distance"] < 0.1 and 0.5 < result.validation()["auc"] < 1
    assert f"confirmed in {result.rounds} rounds" in result.summary()

    result.save("result.json")
    loaded = Result.load("result.json")
    assert (loaded.rounds, loaded.converged, loaded.summary()) == (result.rounds, True, str(result))
    assert json.loads(result.to_json())["confirmation"]["rounds"] == result.rounds
    loaded.to_html("report.html")
    assert f"combined in {result.rounds} rounds" in Path("report.html").read_text(encoding="utf-8")
    assert not loaded.follow_up().confirm


def test_too_few_follow_ups_are_said():
    result = simulate(study(privacy=TRUSTEE, formula="y ~ x + z", confirm=1), SMALL)
    assert (result.rounds, result.converged) == (2, False)
    assert warned(result, "not converged after 1 follow-up") and "not converged" in str(result)


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("binomial", {"heterogeneity": {"Intercept": "site"}}),
        ("gaussian", {"errors": "robust"}),
        ("cox", {"privacy": {"mode": "masked"}}),
        ("weibull", {"privacy": TRUSTEE, "method": "refined"}),
        ("gaussian", {"privacy": TRUSTEE, "heterogeneity": {"log_sigma2": "site"}}),
        ("poisson", {"privacy": TRUSTEE, "heterogeneity": {"Intercept": "size"}}),
    ],
)
def test_each_mode_ends_at_the_pooled_fit(family, settings):
    sizes = {f"s{k}": {"size": "ab"[k % 2]} for k in range(6)}
    model = study(family, confirm=3, sites=sizes, **settings)
    result = simulate(model, hospitals(family, 6, 90, shift=0.1), compare=True)
    table = result.comparison()
    assert result.converged and table["distance_included"].max() < 0.02
    assert_allclose(
        result.bse, table["pooled_included_sd"], rtol=0.03 + 0.1 * ("errors" in settings)
    )


@pytest.mark.parametrize("outcome", [0, 1])
def test_a_level_with_one_outcome_only_reaches_its_maximum_in_time(outcome):
    sites = hospitals(n=100)
    for rows in sites.values():
        rows["g"] = rows.g.replace("c", "b")
        rows.loc[:3, ["g", "y"]] = "c", outcome
    model = study(privacy=TRUSTEE, confirm=3, prior={"precision": 0.001})
    result = simulate(model, sites, policy="none", compare=True)
    assert result.converged and abs(result.params["g[c]"]) > 5
    assert_allclose(result.bse, result.comparison()["pooled_sd"], rtol=0.04)


def test_under_noise_it_stops_within_the_noise():
    model = study(privacy=TRUSTEE | {"noise": 2}, method="refined", confirm=3)
    result = simulate(model, hospitals(n=100))
    assert (result.rounds, result.converged) == (2, True)
    assert result.validation()["distance"] > 0.1


def test_a_plan_keeps_its_tables_and_rows_and_each_model_is_confirmed():
    sites = hospitals(count=4, n=150)
    for k, rows in enumerate(sites.values()):
        rows["w"] = np.random.default_rng(k).normal(size=150)
        rows.loc[:9, "w"] = np.nan
    models = {
        "mixed": {"formula": "y ~ x + w", "heterogeneity": {"Intercept": "random"}},
        "treated": {"formula": "y ~ x", "include": {"z": [1]}},
    }
    plan = study(models=models, describe={"by": "g", "columns": ["x"]}, prior=FLAT)
    first, result = simulate(plan, sites), simulate(plan.replace(confirm=3), sites)
    rows = pd.concat(sites).dropna()
    assert_pooled(result, "y ~ x + z + g", rows)
    assert_pooled(result.models["treated"], "y ~ x", rows[rows.z == 1])
    assert result.models["treated"].converged and result.models["mixed"].converged is None
    assert warned(result, "'mixed' is of the first round")
    assert result.table_one().equals(first.table_one()) and result.flow() == first.flow()
    result.save("result.json")
    assert Result.load("result.json").models["treated"].validation()["distance"] < 0.1


def test_an_exact_linear_fit_with_a_variance_for_each_site_is_kept():
    model = study("gaussian", method="refined", heterogeneity={"log_sigma2": "site"})
    sites = hospitals("gaussian", n=40)
    result = simulate(model.replace(confirm=3), sites)
    assert result.converged and result.table().equals(simulate(model, sites).table())


def test_fits_that_are_combined_by_hand_say_that_they_are_not_confirmed():
    assert warned(combined(study(confirm=2), hospitals()), "`confirm` had no effect")


def test_a_step_that_fits_worse_is_taken_back():
    sites, model = hospitals(), study(formula="y ~ x")
    confirming = Confirming(record_of(combined(model, sites)))
    for x in (1.0, 3.0):
        anchored = combined(model.replace(anchor={"Intercept": 0.0, "x": x}), sites)
        confirming.take(record_of(anchored), {})
    assert confirming.anchors()[""] == pytest.approx({"Intercept": 0.0, "x": 2.0})
    assert warned(Result(confirming.record(None)), "not converged")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"heterogeneity": {"Intercept": "random"}}, "no random terms"),
        ({"family": "gaussian", "prior": {"variance": "r-bfi"}}, "r-bfi"),
        ({"formula": "y ~ 1", "heterogeneity": {"Intercept": "site"}}, "shared term"),
        ({"formula": "y ~ x", "anchor": {"Intercept": 0, "x": 1}}, r"without \[anchor\]"),
        ({"confirm": 11}, "confirm"),
        ({"confirm": True}, "confirm"),
        ({"round": {"of": "0" * 64, "number": 1, "anchors": {}}}, "unknown key"),
    ],
)
def test_what_cannot_be_confirmed_is_refused_when_the_study_loads(settings, cause):
    with pytest.raises(StudyError, match=cause):
        study(**{"confirm": 2} | settings)


def test_the_digest_holds_confirm_only_when_set_and_then_all_that_shapes_a_follow_up():
    own = {"heterogeneity": {"Intercept": "site"}}
    assert study().digest == study(confirm=0).digest == study(**own).digest
    studies = study(), study(confirm=1), study(confirm=2), study(confirm=2, **own)
    assert len({each.digest for each in studies}) == 4


def test_a_site_with_fewer_patients_than_terms_counts_as_in_the_first_round():
    sites = hospitals("gaussian", 6, 90) | {"few": patients("gaussian", 3, 7)}
    settings = {"privacy": TRUSTEE, "method": "refined", "prior": FLAT}
    model = study("gaussian", heterogeneity={"log_sigma2": "site"}, confirm=3, **settings)
    result = simulate(model, sites, compare=True)
    assert result.converged and result.n == 543 and warned(result, "counts for less")

    rows = pd.concat(sites, names=["site", None]).reset_index("site").reset_index(drop=True)
    raised, weights = (rows.site == "few") * sites["few"].y.var(ddof=0), np.ones(len(rows))
    for _ in range(20):
        fit = smf.wls("y ~ x + z + g", rows, weights=weights).fit()
        weights = 1 / (fit.resid**2 + raised).groupby(rows.site).transform("mean")
    assert_allclose(result.params[["x", "z"]], fit.params[["x", "z"]], atol=1e-3)
    assert result.comparison()["distance"].max() < 0.02


def test_a_linear_fit_without_the_prior_that_would_spoil_it_is_exact_as_it_stands():
    sites = hospitals("gaussian", count=8, n=30)
    sites = {name: rows.assign(y=40 * (rows.y + 4)) for name, rows in sites.items()}
    settings = {"privacy": TRUSTEE, "method": "refined", "heterogeneity": {"Intercept": "site"}}
    result = simulate(study("gaussian", "y ~ x", confirm=3, **settings), sites, compare=True)
    assert (result.rounds, result.converged) == (1, True) and warned(result, "flat one here")
    fit = smf.ols("y ~ x + site", pd.concat(sites, names=["site", None]).reset_index("site")).fit()
    for estimate in (result.params["x"], result.comparison()["pooled"]["x"]):
        assert abs(estimate - fit.params["x"]) < 0.6 * fit.bse["x"]  # the slope keeps its prior
    assert result.comparison()["distance"].max() < 0.01
    result.save("result.json")
    Result.load("result.json").to_html("report.html")
    assert "0 rounds" not in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("family", "anchor"), [("binomial", -14.0), ("poisson", 3.0)])
def test_a_rare_level_that_is_far_off_is_nearly_right_after_one_follow_up(family, anchor):
    sites = hospitals(family)
    for rows in sites.values():
        rows["g"] = rows.g.replace("c", "b")
        rows.loc[:2, "g"], rows.loc[:2, "y"] = "c", [1, 0, 0]
    model = study(family, formula="y ~ g")
    glm = smf.glm("y ~ g", pd.concat(sites), family=getattr(sm.families, family.title())()).fit()
    best = dict(zip(model.terms, glm.params, strict=True))
    rows = pd.concat(sites)
    confirming = Confirming(record_of(combined(model, {"all": rows})))
    found = combined(model.replace(anchor=best | {"g[c]": anchor}), {"all": rows})
    confirming.take(record_of(found), {})
    assert abs(found.params["g[c]"] - best["g[c]"]) > 2  # Newton's step, as far as it is safe
    assert abs(confirming.anchors()[""]["g[c]"] - best["g[c]"]) < 0.7


@pytest.mark.parametrize("outcome", [1.0, 1e-3])
def test_an_anchor_cannot_leave_the_weight_to_a_site_of_one_patient(outcome):
    sites = hospitals("gaussian", 6, 90) | {"one": pd.DataFrame({"x": [0.7], "y": [outcome]})}
    settings = {"privacy": TRUSTEE, "heterogeneity": {"log_sigma2": "site"}, "columns": {}}
    aimed = study("gaussian", "y ~ x", anchor={"Intercept": outcome, "x": 0.0}, **settings)
    if outcome == 1:  # the patient's variance is no less than the square of their outcome
        assert simulate(aimed, sites).n == 541
    else:
        with pytest.raises(PrivacyError, match="own variances"):
            simulate(aimed, sites)

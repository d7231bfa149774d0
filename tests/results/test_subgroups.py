"""`subgroups` under [describe], against statsmodels on the pooled rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from briefing_helpers import details
from confirm_helpers import Confirmed, in_mode
from federation import WITH_IDS
from helpers import FLAT, ROOT, hospitals, study, warned
from numpy.testing import assert_allclose
from pages import page

from bfi_flower import DataError, PrivacyError, Result, Study, StudyError, simulate

pytestmark = pytest.mark.without_commitments

COLUMNS = {
    "z": {"levels": [0, 1], "labels": ["Placebo", "Drug"], "label": "Arm"},
    "g": {"levels": list("abc"), "labels": ["Low", "Mid", "High"], "label": "Grade"},
    "sex": {"levels": ["F", "M"]},
}
BAND = {"band": {"from": "x", "cuts": [0]}}


def sites(family="binomial", n=150):
    """Every tenth patient lacks sex."""
    tables, rng = hospitals(family, 4, n), np.random.default_rng(1)
    for rows in tables.values():
        rows["sex"] = np.where(np.arange(n) % 10, rng.choice(["F", "M"], n), None)
    return tables


def pooled(tables):
    return pd.concat(tables, names=["site"]).reset_index().eval("band = x >= 0")


def plan(subgroups, family="binomial", formula="y ~ z + x", by="z", **settings):
    defaults = {"columns": COLUMNS, "derive": BAND, "prior": FLAT, "method": "refined"}
    describe = {"by": by, "subgroups": subgroups}
    settings = defaults | {"privacy": {"mode": "trustee"}} | settings
    return study(family, formula, describe=describe, **settings)


@pytest.fixture(scope="module")
def result():
    return simulate(plan(["g", "band", "sex"]), sites())


@pytest.mark.parametrize("column", ["g", "band", "sex"])
def test_effects_sizes_and_interactions_are_the_pooled_ones(result, column):
    rows, ours = pooled(sites()), result.subgroups().loc[column]
    within = smf.logit(f"y ~ x + C({column}) / z", rows).fit(disp=0)
    effects = [name for name in within.params.index if name.endswith(":z")]
    assert_allclose(ours.estimate, within.params[effects], atol=0.02 * ours.sd.min())
    assert_allclose(ours.sd, within.bse[effects], rtol=0.02)
    assert list(ours.n) == list(rows.groupby(column).size())
    crossed = smf.logit(f"y ~ x + C({column}) * z", rows).fit(disp=0)
    expected = crossed.wald_test_terms(scalar=True).table.pvalue[f"C({column}):z"]
    assert_allclose(ours.p_interaction, expected, atol=0.01)


def test_gaps_in_a_subgroup_cost_no_other_model_a_patient(result):
    assert result.n == result.models["subgroup g"].n == 600
    assert result.models["subgroup sex"].n == 540


def test_the_report_draws_them_once_with_their_labels(result):
    shown, row = page(result), result.subgroups().loc["g", "c"]
    cell = "{:.2f} ({:.2f} to {:.2f})".format(*np.exp([row.estimate, row.lower, row.upper]))
    for text in (shown.text, result.summary()):
        assert text.count(cell) == 1 and "High" in text and f"{row.p_interaction:.3f}" in text
    assert "Arm (Drug vs Placebo)" in shown.text
    assert not {"The models", "Nested models"} & set(shown.tables)


def test_the_result_file_keeps_them_and_damage_is_noticed(result):
    result.save("r.json")
    pd.testing.assert_frame_equal(Result.load("r.json").subgroups(), result.subgroups())
    stored = json.loads(Path("r.json").read_text())
    stored["models"]["subgroup g"]["subgroup_sizes"].pop()
    Path("r.json").write_text(json.dumps(stored))
    with pytest.raises(DataError, match="damaged"):
        Result.load("r.json")


def test_three_arms_of_a_linear_model_in_sealed_mode():
    tables = sites("gaussian")
    model = plan(["z"], "gaussian", "y ~ g + x", by="g", privacy={})
    ours, rows = simulate(model, tables).subgroups().loc["z"], pooled(tables)
    within = smf.ols("y ~ x + C(z) / g", rows).fit()
    names = [f"C(z)[{level}]:g[T.{arm}]" for level, arm in zip(ours.index, ours.group, strict=True)]
    assert_allclose(ours.estimate, within.params[names], atol=1e-6)
    test = smf.ols("y ~ x + z * g", rows).fit().f_test("z:g[T.b] = 0, z:g[T.c] = 0")
    assert_allclose(ours.p_interaction, test.pvalue, atol=2e-3)


def test_a_stratum_can_be_a_subgroup():
    tables = sites("cox", 100)
    ours = simulate(plan(["g"], "cox", "Surv(t, y) ~ z + strata(g)"), tables).subgroups()
    rows = pooled(tables)
    fit = smf.phreg("t ~ z:g", rows, status=rows.y, strata=(rows.site + rows.g).factorize()[0])
    assert_allclose(ours.estimate, fit.fit().params, atol=0.01)


def test_a_level_that_nobody_has_shows_no_effect_and_leaves_the_test_alone(result):
    columns = COLUMNS | {"g": {"levels": ["none", *"abc"]}}
    ours = simulate(plan(["g"], columns=columns, prior={}), sites()).subgroups().loc["g"]
    assert ours.n["none"] == 0 and np.isnan(ours.estimate["none"])
    assert_allclose(ours.p_interaction, result.subgroups().p_interaction["g"].iloc[0], atol=0.01)


def test_real_parties_see_the_sizes_listed_and_confirm_the_subgroups():
    tables = sites(n=80)
    group = Confirmed(tables, WITH_IDS)
    model = plan(["sex"], confirm=2, privacy={}, derive={}, prior={})
    ours = group.begin(in_mode(model, "trustee")).finish()
    assert "the number of patients at each level of sex" in details(group, "s0")
    assert ours.models["subgroup sex"].converged
    within = smf.logit("y ~ x + sex / z", pooled(tables)).fit(disp=0)
    assert_allclose(ours.subgroups().estimate, within.params.filter(like=":z"), atol=0.01)
    assert list(ours.subgroups().n) == list(pooled(tables).groupby("sex").size())


def test_the_models_follow_the_study_and_stay_out_of_its_keys():
    model = plan(["g"])
    assert "models" not in model.settings() and model.digest != plan(["sex"]).digest
    assert "x" not in model.replace(formula="y ~ z").further["subgroup g"].terms
    assert not model.replace(describe={}).models


def test_a_follow_up_can_be_drafted(result):
    assert result.follow_up().anchor.keys() == set(result.params.index)


def test_without_any_subgroup_the_error_says_why():
    with pytest.raises(StudyError, match="no subgroups"):
        simulate(study(), hospitals()).subgroups()
    tables = sites()
    for rows in tables.values():
        rows["sex"] = "F"
    tables["s0"].loc[0, "sex"] = "M"
    result = simulate(plan(["sex"]), tables)
    assert warned(result, "subgroup sex", "no result") and "no result for sex" in page(result).text
    with pytest.raises(PrivacyError, match="No subgroup has a result"):
        result.subgroups()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"subgroups": ["x"]}, "two or more eligible levels"),
        ({"subgroups": ["g"], "include": {"g": ["a"]}}, "two or more eligible levels"),
        ({"subgroups": ["z"]}, "whose effect it gives"),
        ({"subgroups": ["g"], "by": None}, "Add by"),
        ({"subgroups": ["g"], "formula": "y ~ x"}, "Add z to its formula"),
        ({"subgroups": ["g"], "formula": "y ~ z * x"}, "interacts with another"),
        ({"subgroups": ["g"], "formula": "y ~ 0 + z"}, "with an intercept"),
        ({"subgroups": ["g"], "heterogeneity": {"z": "site"}}, "for all sites"),
        ({"subgroups": ["g"], "models": {"subgroup g": {}}}, "Rename yours"),
        ({"subgroups": ["band"], "derive": {"band": {"from": "y", "cuts": [1]}}}, "the outcome"),
        ({"subgroups": ["g"], "anchor": {"Intercept": 0, "z[1]": 0, "x": 0}}, "first study"),
        ({"subgroups": ["g"], "columns": COLUMNS | {"g": {"levels": [*range(101)]}}}, "Merge"),
    ],
)
def test_a_study_that_gives_no_subgroups_is_refused_with_its_fix(settings, words):
    with pytest.raises(StudyError, match=words):
        plan(**settings)


def test_the_example_of_a_trial_loads_with_six_subgroups():
    assert len(Study.load(ROOT / "examples/stroke_trial.toml").subgroup_models) == 6

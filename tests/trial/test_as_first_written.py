"""Plans as someone first writes them: without `rows`, and with keys that do not go together."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import warned
from trial_helpers import plan, quantile_errors, run, trial, without

from bfi_flower import PrivacyError, Result, combine, fit_site

pytestmark = pytest.mark.without_commitments
ROWS = without(trial(), died=slice(0, 60), late=slice(50, 90))
OUTCOMES = {"outcomes": ["died", "late"]}
LATE = {"late": {"formula": "late ~ arm"}}


def sizes(result):
    return [result.n, *(each.n for each in result.models.values())]


@pytest.mark.parametrize("confirm", [0, 1])
def test_under_noise_each_outcome_has_its_own_patients(confirm):
    result = run(ROWS, noise=1, describe=OUTCOMES, models=LATE, confirm=confirm)
    assert sizes(result) == [540, 560] and not warned(result, "another model's outcome")
    pooled = smf.logit("late ~ arm", ROWS).fit(disp=0)
    assert (
        abs(result.models["late"].params["arm[b]"] - pooled.params.iloc[1])
        < 0.3 * pooled.bse.iloc[1]
    )


def test_outcomes_of_one_source_share_their_patients():
    rows = without(ROWS, crp=[200])
    derive = {"either": {"any": {"late": [1]}}, "dead": {"any": {"died": [1]}}}
    models = LATE | {"either": {"formula": "either ~ crp"}, "dead": {"formula": "dead ~ arm"}}
    result = run(rows, noise=1, describe=OUTCOMES, derive=derive, models=models)
    assert sizes(result) == [540, 559, 559, 540]


def test_without_noise_the_patients_are_shared_and_the_result_says_so():
    result = run(ROWS, describe=OUTCOMES, models=LATE)
    assert sizes(result) == [510, 510]
    assert warned(result, "another model's outcome: late (40)", "noise = 1")


@pytest.mark.parametrize(
    "settings",
    [
        {"describe": {"columns": ["age"]}, "models": LATE},
        {"describe": OUTCOMES, "models": {"late": LATE["late"] | {"rows": "shared"}}},
    ],
)
def test_they_are_shared_in_an_earlier_kind_of_study_and_on_request(settings):
    result = run(ROWS, noise=1, **settings)
    assert sizes(result) == [510, 510] and not warned(result, "another model's outcome")
    result.save("result.json")
    assert Result.load("result.json").study.models == result.study.models


@pytest.mark.parametrize("noise", [0, 1])
def test_a_subgroup_that_is_shut_keeps_no_table_shut(noise):
    rows = without(trial(), sex=[0])
    describe = {"columns": ["sex"], "outcomes": ["died"], "subgroups": ["sex"]}
    result = run(rows, noise=noise, describe=describe)
    assert warned(result, "'subgroup sex' has no result", "list its levels under [include]")
    assert result.outcomes().loc[("died", "overall"), "events"] == rows.died.sum()
    assert result.table_one().loc[("sex", "n[M]"), "overall"] == (rows.sex == "M").sum()


def test_an_imputed_subgroup_is_not_said_to_lose_patients():
    rows, describe = without(trial(), age=slice(0, 120)), {"subgroups": ["old"]}
    settings = {"derive": {"old": {"from": "age", "cuts": [68]}}, "describe": describe}
    result = run(rows, noise=1, impute={"columns": ["age"], "m": 2}, **settings)
    assert sizes(result) == [600, 600] and not warned(result, "cannot be in the model")


def test_fits_at_hand_of_a_plan_save_and_load(tmp_path):
    study = plan(noise=1, describe=OUTCOMES | {"subgroups": ["sex"]}, models=LATE)
    result = combine(study, [fit_site(study, x, str(k)) for k, x in ROWS.groupby("site")])
    assert result.n == 540 and warned(result, "the main model alone")
    assert "disclosure rules" not in result.summary()
    with pytest.raises(PrivacyError, match="no tables"):
        result.outcomes()
    as_released = json.dumps(json.loads(result.to_json()) | {"withheld": {}})
    for text in (result.to_json(), as_released):
        (tmp_path / "result.json").write_text(text)
        assert Result.load(tmp_path / "result.json").to_json() == result.to_json()


def test_confirm_beside_impute_changes_nothing_and_says_so():
    rows, impute = without(trial(), age=slice(0, 120)), {"columns": ["age"], "m": 2}
    alone, both = (run(rows, impute=impute, confirm=k) for k in (0, 2))
    assert both.params.to_numpy() == pytest.approx(alone.params.to_numpy(), abs=0.05)
    assert both.n == 600 and warned(both, "`confirm` had no effect")
    assert not warned(alone, "confirm")


def test_medians_of_large_and_small_units_need_no_scale():
    rng = np.random.default_rng(1)
    units = {"platelets": 2.5e5, "leukocytes": 8000, "cost": 4e4, "troponin": 0.03, "rate": 0.008}
    rows = trial(1200).assign(**{k: x * rng.lognormal(0, 0.2, 1200) for k, x in units.items()})
    table = run(rows, describe={"medians": list(units)}).table_one()
    assert max(quantile_errors(table, rows, name).max() for name in units) < 0.1

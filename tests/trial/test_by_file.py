"""A trial's tables with real parties: what the steward is shown, and what the ledgers do."""

import pytest
from confirm_helpers import Confirmed, in_mode
from federation import WITH_IDS, Federation, under_trustee
from trial_helpers import plan, trial, without

pytestmark = pytest.mark.without_commitments
ROWS = without(trial(450), died=slice(0, 90), t=[100, 101])
DESCRIBE = {"columns": ["sex"], "medians": ["crp"], "outcomes": ["bleed"], "times": [365]}
SURVIVAL = {"family": "cox", "formula": "Surv(t, late) ~ arm", "rows": "own"}


def federation(rows=ROWS, settings=""):
    return Federation({f"s{k}": part for k, part in rows.groupby("site")}, settings)


def whole(**settings):
    settings = {"describe": DESCRIBE, "models": {"time": SURVIVAL}} | settings
    return under_trustee(plan(noise=1, method="refined", **settings), noise=1)


@pytest.mark.parametrize("settings", ["", WITH_IDS])
def test_it_runs_by_file_and_again_under_a_new_name(settings):
    rows = ROWS.assign(site=ROWS.index % 5)
    parties = federation(rows, settings)
    parties.export("s2", rows[rows.site == 2].drop(columns="sex").assign(mrn=range(90)))
    for name in ("first", "again"):
        assert parties.play(whole(name=name)).status == 0
        result = parties.result
        assert (result.n, result.models["time"].n) == (360, 448)
        assert result.outcomes().loc[("bleed", "overall"), "events"] == ROWS.bleed.sum()
        assert result.table_one().loc[("sex", "missing"), "overall"] == 90
    shown = " ".join(parties.site("check", "s2", "--details").out.split())
    for words in (
        "without the outcome bleed by arm",
        "crp is nearest to each",
        "of those analysed",
    ):
        assert words in shown
    assert "no column 'sex'" in shown


@pytest.mark.parametrize("settings", ["", WITH_IDS])
@pytest.mark.parametrize("key", ["outcomes", "medians"])
def test_a_second_study_cannot_take_away_one_patient_whom_no_model_has(key, settings):
    rows = ROWS.copy()
    rows.loc[0, "age"] = 103
    parties, describe = federation(rows, settings), {key: ["bleed" if key == "outcomes" else "crp"]}
    first = under_trustee(plan(describe=describe))
    assert parties.play(first).status == 0 and getattr(parties.result._record.plan, key)
    done = parties.play(first.replace(name="second", include={"age": {"max": 102}}))
    assert done.status or not getattr(parties.result._record.plan, key)


@pytest.mark.parametrize(
    ("mode", "settings"), [("sealed", ""), ("trustee", ""), ("trustee", WITH_IDS)]
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_table_and_a_model_one_patient_apart_cannot_come_from_two_studies(order, mode, settings):
    """Both studies have the same main patients, and each by itself passes the rules."""
    parties, linear = federation(without(trial(450), crp=[0]), settings), {"family": "gaussian"}
    table = plan(formula="t ~ crp", describe={"columns": ["age"], "patients": "eligible"}, **linear)
    model = table.replace(formula="t ~ crp + age", describe={}, name="model")
    first, second = [in_mode(table, mode), in_mode(model, mode)][::order]
    assert parties.play(first).status == 0
    done = parties.play(second)
    assert done.status or (order < 0 and "age" not in parties.result._record.plan.columns)


def test_follow_ups_confirm_a_model_on_its_own_rows_that_is_near_to_the_tables():
    sites = {f"s{k}": part for k, part in without(ROWS, bleed=[102]).groupby("site")}
    models = {"time": SURVIVAL, "bleed": {"formula": "bleed ~ arm + crp", "rows": "own"}}
    parties = Confirmed(sites).begin(whole(models=models, confirm=2))
    result = parties.finish()
    assert len(parties.entries("s1", "release")) > 1
    assert [each.n for each in result.models.values()] == [448, 449]
    assert result.outcomes().loc[("bleed", "overall"), "n"] == 449

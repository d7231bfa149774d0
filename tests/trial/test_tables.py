"""Outcomes, medians, Table 1 of the eligible, the flow and the curves, against the pooled rows."""

import json
from functools import cache

import numpy as np
import pytest
from helpers import warned
from numpy.testing import assert_allclose
from pages import page
from statsmodels.stats.proportion import confint_proportions_2indep
from survival_helpers import against_kaplan_meier
from trial_helpers import (
    plan,
    pooled_log_rank,
    quantile_errors,
    run,
    trial,
    with_overall,
    without,
)

from bfi_flower import DataError, Result, StudyError, combine, fit_site, simulate

pytestmark = pytest.mark.without_commitments
MODES = pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
ROWS = without(trial(1500), age=slice(0, 210), bleed=slice(200, 260), crp=slice(300, 400))
DESCRIBE = {
    "columns": ["age", "sex"],
    "medians": ["age", "crp"],
    "outcomes": ["bleed", "died"],
    "times": [180, 365],
}


@cache
def whole(mode):
    return run(ROWS, mode, 0, "Surv(t, died) ~ arm + age", family="cox", describe=DESCRIBE)


@MODES
def test_each_outcome_is_on_the_patients_who_have_it(mode):
    table = whole(mode).outcomes(0.1)
    for name in DESCRIBE["outcomes"]:
        for group, part in with_overall(ROWS).items():
            found = table.loc[(name, group), ["events", "n", "missing"]].tolist()
            assert found == [part[name].sum(), part[name].count(), part[name].isna().sum()]
        counts = table.loc[name].loc[["b", "a"], ["events", "n"]].to_numpy().ravel()
        for measure, options in {
            "risk_difference": {"compare": "diff", "method": "newcomb"},
            "risk_ratio": {"compare": "ratio", "method": "log"},
        }.items():
            ours = table.loc[(name, "b"), [f"{measure}_lower", f"{measure}_upper"]]
            assert_allclose(ours, confint_proportions_2indep(*counts, alpha=0.1, **options))
        a, b = ROWS.groupby("arm")[name].mean()
        assert_allclose(table.loc[(name, "b"), ["risk_difference", "risk_ratio"]], [b - a, b / a])


@MODES
def test_table_one_and_the_flow_take_in_those_whom_the_model_leaves_out(mode):
    result, table = whole(mode), whole(mode).table_one()
    assert result.n == 1290 and set(table["patients"]) == {1500}
    for group, part in with_overall(ROWS).items():
        assert table.loc[("sex", "n[M]"), group] == (part.sex == "M").sum()
        assert table.loc[("crp", "missing"), group] == part.crp.isna().sum()
        assert table.loc[("age", "mean"), group] == pytest.approx(part.age.mean())
    assert max(quantile_errors(table, ROWS, name).max() for name in ("age", "crp")) < 0.1
    sizes = ROWS.groupby("arm").age.agg(eligible="size", analysed="count")
    assert result.flow()["groups"] == sizes.to_dict("index")


@MODES
def test_the_curves_are_fine_and_of_all_who_have_a_time(mode):
    result = whole(mode)
    coarse, fine = result.life_table(), result.life_table(fine=True)
    assert len(coarse) == 6 and fine.loc[coarse.index, "survival"].equals(coarse["survival"])
    for group, part in with_overall(ROWS).items():
        assert len(fine.loc[group]) > 10 and fine.loc[group, "at_risk"].iloc[0] == len(part)
        assert against_kaplan_meier(fine.loc[group], part.t, part.died)[0].max() < 0.2
    theirs = pooled_log_rank(ROWS.t, ROWS.arm, ROWS.died == 1, 365).test_statistic
    assert np.sqrt(result.log_rank()["statistic"].item()) == pytest.approx(theirs**0.5, abs=0.1)


def test_the_log_rank_test_of_three_arms_and_of_each_cause():
    rows = trial(1500, arms="abc")
    rows["status"] = np.where(rows.died, np.where(rows.late, "x", "y"), "none")
    columns = {"arm": {"levels": list("abc")}, "status": {"levels": ["none", "x", "y"]}}
    describe = {"times": [365], "outcomes": ["bleed"]}
    cox = {"family": "cox", "survival": {"cause": "x"}, "describe": describe}
    result = run(rows, "trustee", 0, "Surv(t, status) ~ arm", columns, **cox)
    events = {"any event": rows.died == 1, "x": rows.status == "x", "y": rows.status == "y"}
    for name, event in events.items():
        ours, theirs = result.log_rank().loc[name], pooled_log_rank(rows.t, rows.arm, event, 365)
        assert ours["df"] == 2
        assert ours["statistic"] ** 0.5 == pytest.approx(theirs.test_statistic**0.5, abs=0.05)
    assert [cells[0] for cells in page(result).tables["Outcomes"]][2:] == [
        f"arm: {x}" for x in "abc"
    ]


def test_few_patients_at_risk_and_few_events_are_warned_of():
    cox = {"family": "cox", "describe": {"times": [100, 640]}}
    result = run(trial(120), "trustee", 0, "Surv(t, died) ~ arm", **cox)
    assert warned(result, "Fewer than 15 patients are at risk from 640") and warned(
        result, "log-rank"
    )
    assert not warned(whole("trustee"), "at risk") and not warned(whole("trustee"), "log-rank")


def test_the_result_file_and_the_report_hold_it_all():
    result = whole("trustee")
    result.save("result.json")
    loaded = Result.load("result.json")
    for name in ("outcomes", "table_one", "life_table", "log_rank"):
        assert getattr(loaded, name)().equals(getattr(result, name)())
    shown, b = page(loaded), ROWS[ROWS.arm == "b"]
    events = f"{b.bleed.sum():.0f}/{b.bleed.count()} ({100 * b.bleed.mean():.1f})"
    assert shown.row("Outcomes", "bleed")[1] == events
    quartiles = "{:.0f} ({:.0f} to {:.0f})".format(*b.age.quantile([0.5, 0.25, 0.75]))
    assert shown.row("Table 1. The eligible patients", "median (IQR)")[2] == quartiles
    assert "Log-rank test up to time 365" in shown.text
    assert f"Analysed: {b.age.count()} of {len(b)} eligible" in shown.text


@pytest.mark.parametrize("key", ["outcomes", "medians", "groups"])
@pytest.mark.parametrize("damage", [[[-5, 1]] * 3, [1.0], "x", [[None]]])
def test_a_damaged_table_in_a_result_file_is_refused(key, damage, tmp_path):
    document = json.loads(whole("trustee").to_json())
    stored = document["plan"][key]
    (stored if key == "groups" else next(iter(stored.values())))["numbers"] = damage
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(DataError):
        Result.load("result.json")


def test_a_grid_that_is_too_coarse_says_so_and_a_center_mends_it():
    rows = trial().assign(ph=np.random.default_rng(0).normal(7.4, 0.05, 600))
    assert warned(run(rows, describe={"medians": ["ph"]}), "ph", "center and a scale")
    for declared in ({"center": 7.4, "scale": 0.1}, {"range": [7, 7.8]}):
        result = run(rows, columns={"ph": declared}, describe={"medians": ["ph"]})
        assert quantile_errors(result.table_one(), rows, "ph").max() < 0.1
        assert not warned(result, "center and a scale")


def test_one_outcomes_gaps_cost_no_other_model_a_patient():
    rows = without(trial(), died=slice(0, 60), late=slice(50, 90), crp=slice(100, 130))
    models = {
        "late": {"formula": "late ~ arm", "rows": "own"},
        "late, adjusted": {"formula": "late ~ arm + crp", "rows": "own"},
        "bleed": {"formula": "bleed ~ arm", "rows": "own"},
        "among the analysed": {"formula": "bleed ~ arm + crp", "rows": "analysed"},
    }
    result = run(rows, noise=1, models=models)
    assert [result.n, *(each.n for each in result.models.values())] == [540, 530, 530, 600, 510]
    alone = run(rows, formula="late ~ arm + crp").table()
    distance = (result.models["late, adjusted"].table()["estimate"] - alone["estimate"]) / alone[
        "sd"
    ]
    assert distance.abs().max() < 0.3
    compared = simulate(result.study, rows, site_column="site", compare=True)
    assert compared.models["bleed"].n == 600
    fits = [fit_site(result.study, part, str(k)) for k, part in rows.groupby("site")]
    assert combine(result.study, fits).n == 540


@MODES
def test_a_model_among_the_analysed_works_in_every_mode(mode):
    rows, model = without(trial(900), late=slice(0, 240)), {"formula": "late ~ arm"}
    result = run(rows, mode, models={"late": model | {"rows": "analysed"}})
    assert (result.n, result.models["late"].n) == (900, 660)
    assert result.study.digest != plan(mode, models={"late": model}).digest


def test_the_tables_can_be_of_the_analysed():
    result = run(ROWS, describe={"outcomes": ["bleed"], "patients": "analysed"})
    assert result.outcomes().loc[("bleed", "overall"), "n"] == len(
        ROWS.dropna(subset=["age", "bleed"])
    )


@MODES
def test_a_site_that_lacks_a_column_of_the_tables_still_answers(mode):
    sites = {f"s{k}": part for k, part in trial(800, 4).groupby("site")}
    sites["s0"] = sites["s0"].drop(columns=["crp", "sex", "late"])
    derive = {"either": {"any": {"late": [1], "bleed": [1]}}}
    describe = {"columns": ["sex"], "medians": ["crp"], "outcomes": ["either"]}
    study = plan(mode, describe=describe, derive=derive, columns={"crp": {"missing": [999]}})
    result = simulate(study, sites)
    assert result.n == 800 and warned(result, "no column 'crp' at s0")
    assert result.table_one().xs("missing", level="statistic")["overall"].tolist() == [200, 200]
    assert result.outcomes().loc[("either", "overall"), "missing"] == 200
    with pytest.raises(DataError, match="no column 'age'"):
        simulate(study, sites | {"s1": sites["s1"].drop(columns="age")})


def test_a_column_that_no_site_has_is_not_passed_over():
    study = plan(describe={"columns": ["wieght"]})
    sites = {f"s{k}": part for k, part in trial().groupby("site")}
    assert warned(simulate(study, sites), "No patient has a value of wieght")
    with pytest.raises(DataError, match="no column 'wieght'"):
        simulate(study, trial(), site_column="site")


def test_an_outcome_with_other_values_is_refused():
    with pytest.raises(DataError, match="an outcome must be 0 or 1"):
        run(trial(), describe={"outcomes": ["crp"]})


OWN = {"models": {"m": {"formula": "late ~ arm", "rows": "own"}}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"describe": {"medians": ["sex"]}}, "medians is for numbers"),
        ({"describe": {"outcomes": ["arm"]}}, "both as by and as an outcome"),
        ({"describe": {"outcomes": ["g"]}, "columns": {"g": {"levels": [1, 2, 3]}}}, "3 levels"),
        (OWN, "noise = 1"),
        (OWN | {"mode": "sealed"}, 'rows = "analysed"'),
        ({"noise": 1, "models": {"m": {"rows": "own", "include": {"sex": "F"}}}}, "a subgroup"),
    ],
)
def test_what_cannot_work_is_refused_at_load(settings, message):
    with pytest.raises(StudyError, match=message):
        plan(**settings)

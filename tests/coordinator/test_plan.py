"""A plan's flow, tables and models, against pandas and against each model by itself."""

import numpy as np
import pandas as pd
import pytest
from briefing_helpers import details
from helpers import hospitals, numbers, study, warned
from numpy.testing import assert_allclose
from survival_helpers import against_kaplan_meier

from bfi_flower import Result, Study, simulate

pytestmark = pytest.mark.without_commitments

MODES = pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
COLUMNS = {"g": {"levels": list("abc")}, "z": {"levels": [0, 1]}}
PLAN = {
    "columns": COLUMNS,
    "include": {"x": {"min": -1.5}},
    "describe": {"by": "z", "columns": ["x", "g", "w"], "times": [0.6, 1.2]},
    "models": {
        "crude": {"formula": "y ~ z"},
        "cox": {"family": "cox", "formula": "Surv(t, y) ~ x + z + g"},
        "some": {"formula": "y ~ x + z", "include": {"g": ["a"]}},
    },
}


def tables(count=3):
    """With gaps in a covariate of the models, and in a column that only Table 1 has."""
    rng, sites = np.random.default_rng(5), hospitals("cox", count, n=600)
    for rows in sites.values():
        rows["w"] = np.where(rng.random(len(rows)) < 0.1, np.nan, rng.normal(50, 9, len(rows)))
        rows.loc[rng.random(len(rows)) < 0.05, "g"] = None
    return sites


def assert_describes(result, rows, by, time, event):
    table, life, wanted = result.table_one(), result.life_table(), result.study.describe
    for group, part in [("overall", rows), *rows.groupby(by)]:
        found = table[str(group)]
        for name in wanted.columns:
            assert found[name, "missing"] == part[name].isna().sum()
            if part[name].dtype.kind in "fi":
                moments = [found[name, "mean"], found[name, "sd"]]
                assert_allclose(moments, part[name].agg(["mean", "std"]), rtol=1e-9)
            else:
                counts = part[name].value_counts()
                assert [found[name, f"n[{level}]"] for level in counts.index] == counts.tolist()
        found, edges = life.loc[str(group)], [-1, *wanted.times]
        by_interval = part.groupby(pd.cut(part[time], edges), observed=False)[event]
        assert found["events"].tolist() == by_interval.sum().tolist()
        assert found["at_risk"].iloc[0] == len(part)
        leaving = found["events"] + found["censored"]
        assert_allclose(leaving, by_interval.size(), atol=4)  # a few censorings may be merged
        assert against_kaplan_meier(found, part[time], part[event])[0].max() < 0.2


@MODES
def test_one_reply_gives_the_flow_the_tables_and_each_model(mode):
    sites, privacy = tables(), {"mode": mode}
    result = simulate(study(**PLAN, privacy=privacy), sites)
    rows = pd.concat(sites, names=["site", None]).reset_index("site").reset_index(drop=True)
    eligible = rows[rows.x >= -1.5]
    analysed = eligible.dropna(subset="g")
    flow = result.flow()
    assert [flow[k] for k in ("rows", "ineligible", "incomplete", "analysed", "events")] == [
        len(rows),
        len(rows) - len(eligible),
        len(eligible) - len(analysed),
        len(analysed),
        analysed.y.sum(),
    ]
    assert_describes(result, analysed, "z", "t", "y")
    for found, model, chosen in [
        (result, study(), analysed),
        (result.models["crude"], study(formula="y ~ z"), analysed),
        (result.models["cox"], study("cox"), analysed),
        (result.models["some"], study(formula="y ~ x + z"), analysed[analysed.g == "a"]),
    ]:
        alone = simulate(model.replace(columns=COLUMNS), chosen, site_column="site")
        assert found.n == len(chosen)
        assert_allclose(found.table(), alone.table(), atol=1e-8)


def test_real_sites_approve_once_and_send_one_file(consortium):
    sites = tables()
    consortium.enrol(sites).publish(study(**PLAN))
    shown = details(consortium, "s0")
    for phrase in ("the model 'cox'", "w in Table 1", "the life table", "are not eligible"):
        assert phrase in shown
    document = consortium.combine(*consortium.payloads()).json
    expected = simulate(study(**PLAN), sites)
    assert_allclose([x[0] for x in numbers(document).values()], expected.params, atol=1e-9)
    assert set(document["models"]) == set(PLAN["models"])


@MODES
def test_a_site_withholds_a_part_and_answers_the_rest(mode):
    sites = tables(count=4)
    sites["s3"] = small = sites["s3"].head(60).copy()
    small.loc[small.index[(small.z == 1) & (small.y == 0)][2:], "y"] = 1  # two are left without
    result = simulate(study(**PLAN, privacy={"mode": mode}), sites)
    assert len(result.included) == 4
    if mode == "masked":
        assert warned(result, "Not given", "the life table", "keeps a masked sum shut")
    else:
        assert set(result.life_table()["sites"]) == {3 if mode == "sealed" else 4}
        assert warned(result, "Incomplete", "the life table", "s3") == (mode == "sealed")
    with open("result.json", "w") as file:
        file.write(result.to_json())
    assert Result.load("result.json").to_json() == result.to_json()


def test_the_stroke_trial_as_one_study(shared):
    rows, model = pd.read_csv(shared / "data/ist.csv"), Study.load(shared / "studies/ist.toml")
    covariates = model.formula.split("~")[1]
    plan = model.replace(
        method="refined",
        privacy={"mode": "trustee"},
        columns={**model.settings()["columns"], "RATRIAL": {"levels": ["N", "Y"]}},
        describe={
            "by": "RXASP",
            "columns": ["AGE", "SEX", "RSBP", "RCONSC", "RATRIAL"],
            "times": [14, 30, 90, 180],
        },
        models={
            "crude": {"formula": "ID14 ~ RXASP"},
            "cox": {"family": "cox", "formula": f"Surv(TD, DIED) ~ {covariates}"},
            "old": {"include": {"AGE": {"min": 75}}},
        },
    )
    result = simulate(plan, rows, site_column="COUNTRY", compare=True)
    flow, analysed = result.flow(), rows.dropna(subset="TD")
    assert (flow["rows"], flow["analysed"]) == (19_435, len(analysed))
    assert_describes(result, analysed, "RXASP", "TD", "DIED")
    assert result.models["old"].n == (analysed.AGE >= 75).sum()
    for each in (result, *result.models.values()):
        assert each.comparison()["distance"].max() < 0.15

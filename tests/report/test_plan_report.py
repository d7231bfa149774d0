"""The report and the summary of an analysis plan, against pandas on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import cli, hospitals, study
from pages import Page, page
from survival_helpers import against_kaplan_meier

from bfi_flower import simulate

SITES = hospitals("cox", 4, 150)
for rows in SITES.values():
    rows["arm"] = np.where(np.arange(150) % 2, "drug", "<i>none")
    rows.loc[:4, "z"] = np.nan
ALL = pd.concat(SITES, ignore_index=True)
ROWS = ALL[ALL.x >= -1].dropna()
PLAN = {
    "formula": "y ~ arm + x + z",
    "columns": {
        "arm": {"levels": ["<i>none", "drug"], "label": "Arm"},
        "g": {"levels": list("abc")},
        "x": {"label": "Age", "unit": "years"},
    },
    "include": {"x": {"min": -1}},
    "describe": {"by": "arm", "columns": ["x", "z", "g"], "times": [0.7, 1.5]},
    "models": {
        "crude": {"formula": "y ~ arm"},
        "cox": {"family": "cox", "formula": "Surv(t, y) ~ arm + x"},
        "young": {"include": {"x": {"max": 0.3}}},
        "oldest": {"include": {"x": {"min": 2.7}}},
    },
}
TABLE_1 = "Table 1. The patients analysed"


@pytest.fixture(scope="module")
def result():
    return simulate(study(**PLAN, privacy={"mode": "trustee"}), SITES)


@pytest.fixture(scope="module")
def shown(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "plan.html"
    result.to_html(path)
    return Page(path.read_text(encoding="utf-8"))


def test_the_sections_stand_in_a_papers_order(shown):
    order = ["Flow of patients", TABLE_1, "Life table: y", "The models", "Nested models"]
    assert list(shown.tables)[1:7] == [*order, "Forest plot"]
    assert "Heterogeneity" not in shown.tables and "i" not in shown.tags
    assert all(len(set(map(len, rows))) <= 1 for rows in shown.tables.values())


def test_the_flow_and_the_methods_count_the_exclusions(result, shown):
    ineligible = (ALL.x < -1).sum()
    incomplete = len(ALL) - ineligible - len(ROWS)
    for text in (shown.text, result.summary()):
        assert f"Not eligible: {ineligible}" in text and "Age is at least -1 years" in text
        assert f"With a missing value: {incomplete} (z {incomplete})" in text
        assert f"Analysed: {len(ROWS)} at 4 sites, with {ROWS.y.sum()} events" in text
        assert "trustee" in text and "masked" not in text
    assert f"{ineligible} patients as not eligible, and {incomplete} patients" in shown.text
    assert "with bfi_flower 0." in shown.text


def test_table_one_equals_pandas(shown):
    groups = [ROWS, ROWS[ROWS.arm != "drug"], ROWS[ROWS.arm == "drug"]]
    _, a, b = groups
    smd = (b.x.mean() - a.x.mean()) / np.sqrt((a.x.var() + b.x.var()) / 2)
    means = [f"{each.x.mean():.2f} ({each.x.std():.2f})" for each in groups]
    assert shown.row(TABLE_1, "") == ["Overall", "Arm: <i>none", "Arm: drug", "SMD"]
    assert shown.row(TABLE_1, "Age (years), mean (SD)") == [*means, f"{smd:z.2f}"]
    for name, has in (("b", lambda d: d.g == "b"), ("z, n (%)", lambda d: d.z == 1)):
        cells = [f"{has(each).sum()} ({100 * has(each).mean():.1f})" for each in groups]
        assert shown.row(TABLE_1, name)[:3] == cells


def test_the_life_table_and_the_numbers_at_risk(shown):
    drug = ROWS[ROWS.arm == "drug"]
    early = drug[drug.t <= 0.7]
    died, censored = early.y.sum(), (1 - early.y).sum()
    _, *counts, survival = shown.tables["Life table: y"][-2]
    assert counts == [str(len(drug)), str(died), str(censored)]
    printed = pd.DataFrame({"survival": float(survival.split()[0]) / 100}, [0.7])
    assert against_kaplan_meier(printed, drug.t, drug.y)[0] < 0.2
    drawn = shown.text.partition("Number at risk")[0].split()
    assert drawn[-3:] == [str((drug.t > time).sum()) for time in (0, 0.7, 1.5)]


def test_models_stand_side_by_side_and_a_withheld_one_is_explained(result, shown):
    young = ROWS[ROWS.x <= 0.3]
    assert shown.row("The models", "") == ["main", "crude", "cox", "young"]
    assert shown.row("The models", "Events") == [str(ROWS.y.sum())] * 3 + [str(young.y.sum())]
    assert shown.row("The models", "Effect")[1:3] == ["Odds ratio", "Hazard ratio"]
    cell = "{:.2f} ({:.2f} to {:.2f})".format(*result.models["cox"].ratios().loc["x"])
    assert shown.row("The models", "Age, per 1 years")[1:3] == ["", cell]
    test = result.compare_models("crude")
    assert shown.row("Nested models", "main against crude")[:2] == [f"{test.statistic:.1f}", "2"]
    for text in (shown.text, result.summary(), Page(result._repr_html_()).text):
        assert cell in text and "oldest has no result" in text


def test_the_csv_holds_every_model_or_one(result):
    result.save("r.json")
    assert cli("report", "r.json", "--out", "all.csv").status == 0
    table = pd.read_csv("all.csv", index_col=["model", "term"], float_precision="round_trip")
    for name, each in {"main": result, **result.models}.items():
        assert table.estimate[name].to_dict() == each.params.to_dict()
    assert cli("report", "r.json", "--out", "one.csv", "--model", "crude").status == 0
    assert list(pd.read_csv("one.csv").term) == ["Intercept", "arm[drug]"]
    assert "has no result" in cli("report", "r.json", "--out", "x.csv", "--model", "oldest").err


def test_a_table_says_what_it_rests_on_and_what_was_withheld():
    sites = {name: rows.assign(rare="no", odd="no") for name, rows in hospitals().items()}
    sites["s0"].loc[0, "rare"] = "yes"
    for rows in sites.values():
        rows.loc[0, "odd"] = "yes"
    columns = {name: {"levels": ["no", "yes"]} for name in ("rare", "odd")}
    model = study(formula="y ~ x", columns=columns, describe={"columns": ["x", "rare", "odd"]})
    result = simulate(model, sites)
    shown = page(result)
    assert shown.row(TABLE_1, "odd") == ["withheld"]
    for text in (shown.text, result.summary()):
        assert "For x: 600 patients at 3 sites. For rare: 400 patients at 2 sites." in text

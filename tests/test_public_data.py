"""Against R's BFI 3.1.0, the paper's tables, and the pooled fits of the public data sets."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import paper_nurses
import pytest
import statsmodels.api as sm
from helpers import cli, numbers, warned
from numpy.testing import assert_allclose

from bfi_flower import Study, combine, fit_site, simulate


def reference(shared, name):
    """R's values, with two of its faults mended where they matter (docs/methods/accuracy.md)."""
    entries = {}
    for file in ("r-bfi.json", "r-bfi-corrected.json"):
        entries |= json.loads((shared / "reference" / file).read_text())
    return entries[name]


def load(shared, name):
    entry = reference(shared, name)
    rows = pd.read_csv(shared / "data" / entry["data"])
    study = Study.load(shared / f"studies/{name}.toml")
    return study, rows, entry["site_column"], pd.DataFrame(entry["terms"], ["estimate", "sd"]).T


@pytest.mark.parametrize(
    "name",
    [
        "trauma",
        "nurses-common",
        "nurses-size",
        "nurses-intercepts",
        "trauma-intercepts",
        "nurses-intercepts-variances",
        "lung-cox",
        "lung-exponential",
        "lung-weibull",
        "lung-gompertz",
    ],
)
def test_the_command_matches_r(shared, name):
    entry = reference(shared, name)
    files = shared / f"studies/{name}.toml", shared / "data" / entry["data"]
    ours = numbers(
        cli("simulate", *files, "--site-column", entry["site_column"], "--json", "-").json
    )
    assert list(ours) == list(entry["terms"])
    assert_allclose(list(ours.values()), list(entry["terms"].values()), atol=5e-4, rtol=0)


@pytest.mark.parametrize(("number", "precision"), paper_nurses.PUBLISHED)
def test_the_bfi_rows_of_tables_5_to_7(shared, number, precision):
    table = paper_nurses.table(pd.read_csv(shared / "data/nurses.csv"), number, precision)
    for row in ("BFI", "sd"):
        assert (table.loc[row] - table.loc[f"{row}, paper"]).abs().max() <= 0.001


def test_the_nurses_intercept_is_warned_about(shared):
    study, rows, column, _ = load(shared, "nurses-common")
    assert warned(simulate(study, rows, site_column=column), 'Intercept = "site"')
    result = simulate(study.replace(prior={"precision": 0.001}), rows, site_column=column)
    assert result.params["log_sigma2"] == pytest.approx(-0.7908, abs=1e-4)


@pytest.mark.parametrize("name", ["nurses-common", "nurses-size", "nurses-intercepts"])
def test_refined_nurses_equal_one_pooled_fit(shared, name):
    study, rows, column, _ = load(shared, name)
    ours = simulate(study, rows, site_column=column, method="refined", policy="none")
    pooled = study.replace(heterogeneity={})
    if by := {"nurses-size": "hospsize", "nurses-intercepts": "hospital"}.get(name):
        columns = {**study.columns, by: {"levels": sorted(set(rows[by]))}}
        pooled = pooled.replace(
            formula=study.formula.replace("~", f"~ 0 + {by} +"), columns=columns
        )
    fit = fit_site(pooled, rows)
    assert max(abs(ours.params - fit.theta_hat) / ours.bse) < 1e-6


@pytest.mark.parametrize("name", ["nurses-common", "nurses-size", "nurses-intercepts-variances"])
def test_masked_nurses_equal_sealed(shared, name):
    study, rows, column, _ = load(shared, name)
    sealed = simulate(study, rows, site_column=column).table()
    result = simulate(study.replace(privacy={"mode": "masked"}), rows, site_column=column)
    tables = [result.table()]
    if study.own.any():
        tables += [
            result.site_terms(fit_site(study, group, site)) for site, group in rows.groupby(column)
        ]
    assert_allclose(
        pd.concat(tables).loc[sealed.index, ["estimate", "sd"]],
        sealed[["estimate", "sd"]],
        atol=1e-9,
        rtol=0,
    )


def test_all_hospitals_of_the_stroke_trial_take_part(shared):
    files = shared / "studies/ist.toml", shared / "data/ist.csv"
    result = cli(
        "simulate", *files, "--site-column", "HOSPNUM", "--policy", "none", "--json", "-"
    ).json
    assert (len(result["sites"]["included"]), result["n"]) == (466, 19_435)


@pytest.mark.parametrize(
    ("column", "fewest", "family"),
    [
        ("COUNTRY", 100, "binomial"),
        ("HOSPNUM", 100, "binomial"),
        ("HOSPNUM", 30, "binomial"),
        ("HOSPNUM", 100, "poisson"),
    ],
)
def test_refined_stroke_trial(shared, column, fewest, family):
    study = Study.load(shared / "studies/ist.toml")
    if family == "poisson":
        study = study.replace(family=family, formula=study.formula.replace("ID14", "RDELAY"))
    rows = pd.read_csv(shared / "data/ist.csv").groupby(column).filter(lambda g: len(g) >= fewest)
    assert warned(simulate(study, rows, site_column=column, policy="none"), 'method = "refined"')
    assert_near_pooled(study, rows, column)


def test_a_newcomer_gets_few_warnings_on_the_stroke_trial(shared):
    data, formula = shared / "data/ist.csv", "ID14 ~ AGE + SEX + RSBP + RCONSC + RXASP"
    steps = [
        cli("init", data, "--formula", formula, "--family", "binomial", "--out", "s.toml"),
        cli("simulate", "s.toml", data, "--site-column", "HOSPNUM", "--json", "r.json"),
        cli("report", "r.json", "--out", "r.csv"),
    ]
    assert [step.status for step in steps] == [0, 0, 0]
    lines = [line for step in steps for line in step.err.splitlines() if "Warning" in line]
    refined = json.loads(Path("r.json").read_text())["method"] == "refined"
    assert len(lines) <= 4
    assert ("of 19,435 patients" if refined else "bias the closed forms") in lines[0]
    assert any("costs most is RCONSC" in line for line in lines)


def test_refined_trauma(shared):
    assert_near_pooled(*load(shared, "trauma")[:3])


def assert_near_pooled(study, rows, column):
    ours = simulate(study, rows, site_column=column, policy="none", method="refined")
    pooled = combine(study, [fit_site(study, rows)])
    assert max(abs(ours.params - pooled.params) / pooled.bse) <= 0.2
    assert_allclose(ours.bse, pooled.bse, rtol=0.05)


def test_the_pooled_cox_fit_is_stratified_by_site(shared):
    study, rows, column, _ = load(shared, "lung-cox")
    study = study.replace(prior={"precision": 1e-10})
    X = np.column_stack([(rows.age - 60) / 10, rows.sex == 2])
    theirs = sm.PHReg(rows.years, X, rows.died, strata=rows.inst, ties="efron").fit()
    ours = simulate(study, rows, site_column=column, compare=True).comparison()
    assert_allclose(ours.pooled, theirs.params, atol=1e-6)


def test_the_small_sites_of_indo_rct_refuse(shared):
    rows = pd.read_csv(shared / "data/indo_rct.csv")
    columns = {name: {"levels": sorted(set(rows[name]))} for name in ("outcome", "rx")}
    study = Study(name="indo", family="binomial", formula="outcome ~ rx + risk", columns=columns)
    result = simulate(study, rows, site_column="site")
    assert list(result.left_out) == ["3_UK", "4_Case"]
    assert "min_cell" in result.left_out["3_UK"] and "min_rows" in result.left_out["4_Case"]
    assert warned(result, "few events", "bias")

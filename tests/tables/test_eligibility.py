"""[include] neither loses nor admits patients in silence, and every column is checked for codes."""

import datetime
import logging
import tomllib

import numpy as np
import pandas as pd
import pytest
from briefing_helpers import details
from helpers import cli, hospitals, patients, study, warned, write_study

from bfi_flower import DataError, Study, StudyError, fit_site, simulate
from bfi_flower.tables.plan_rows import study_rows

ROWS = pd.concat(hospitals()).reset_index(names=["site", "row"])


def table(**columns):
    """Three sites of 200 patients. Each further column repeats the values given."""
    return ROWS.assign(**{name: np.resize(values, 600) for name, values in columns.items()})


def run(rows, **settings):
    rows.to_csv("data.csv", index=False)
    return simulate(study(formula="y ~ x", **settings), "data.csv", site_column="site")


@pytest.mark.parametrize(
    ("wanted", "cells", "eligible", "warns"),
    [
        ("042", ["042", "42", "V08"], 200, True),
        ("42", ["042", "42", "V08"], 200, True),
        ("250.10", ["250.10", "250.1", "401"], 200, True),
        ("250", ["250", "250.0", "401"], 400, True),
        ("1", ["1.0", "2.0", "3.0"], 200, False),
        ("1", ["TRUE", "FALSE", "FALSE"], 200, False),
        ("yes", ["Yes", "yes ", "no"], 400, False),
    ],
)
def test_codes_that_are_one_number_are_kept_apart_or_warned_of(wanted, cells, eligible, warns):
    result = run(table(dx=cells), include={"dx": [wanted]})
    assert result.n == eligible and warned(result, "may be different codes") == warns


def test_a_code_stored_as_a_number_matches_with_a_warning():
    fit = fit_site(study(formula="y ~ x", include={"dx": ["042"]}), table(dx=[42, 7]))
    assert fit.n == 300 and any("may be different codes" in note for note in fit.notes)


def test_a_recode_settles_a_spelling():
    plan = study(formula="y ~ x", include={"dx": ["042"]})
    rows = study_rows(plan, table(dx=["042", "42", "7"]), recode={"dx": {"042": ["42"]}})
    assert rows.n == 400 and not rows.cautions


@pytest.mark.parametrize("as_one_table", [True, False])
def test_a_site_that_spells_a_code_otherwise_is_named(as_one_table):
    rows = table(dx=["I21.4", "I20.0", "J18"])
    rows.loc[(rows.site == "s2") & (rows.dx == "I21.4"), "dx"] = "I214"
    plan = study(formula="y ~ x", include={"dx": ["I21.4", "I20.0"]})
    data = rows if as_one_table else dict(list(rows.groupby("site")))
    result = simulate(plan, data, site_column="site" if as_one_table else None)
    assert warned(result, "No row at s2 has dx = I21.4")


def test_a_rare_code_that_a_site_lacks_by_chance_draws_no_warning():
    rows = table(dx=["a", "b"])
    rows.loc[[0, 1], "dx"] = "rare"
    assert not warned(run(rows, include={"dx": ["a", "rare"]}), "No row")


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_those_who_lack_a_subgroups_column_are_counted(mode):
    rows = table(lvef=[30, 55, np.nan, 35, 60], bnp=[1, 2, 3, np.nan, 5, 6, 7, 8])
    models = {"low": {"include": {"lvef": {"max": 40}}, "formula": "y ~ bnp"}}
    result = run(rows, models=models, privacy={"mode": mode})
    assert warned(result, "120 of 600 patients lack lvef", "'low'")
    assert warned(result, "75 of 600 patients lack bnp")


def test_a_missing_code_cannot_count_one_patient_through_a_subgroup():
    rows = table(lvef=[30, 55, 35, 60])
    rows.loc[0, "lvef"] = 47
    models = {"low": {"include": {"lvef": {"max": 40}}}}
    result = run(rows, models=models, columns={"lvef": {"missing": [47]}})
    assert not warned(result, "lack lvef") and warned(result, "gaps in the subgroups")


def test_a_site_where_nobody_is_eligible_is_said_to_be_so():
    rows = table(ward=["icu", "icu", "er"])
    rows.loc[rows.site == "s1", "ward"] = "er"
    result = run(rows, include={"ward": ["icu"]})
    assert warned(result, "Left out s1: none of its 200 rows is eligible (ward is icu)")
    flow = result.flow()
    assert (flow["rows"], flow["ineligible"]) == (600, (rows.ward == "er").sum())
    with pytest.raises(DataError, match=r"No patient in the table is eligible \(ward is icu\)"):
        fit_site(result.study, rows[rows.site == "s1"])


DAYS = pd.Series(pd.date_range("2019-12-01 23:30", periods=600, freq="7h"))
WINDOW = {"seen": {"min": datetime.date(2020, 1, 1), "max": "2020-03-31"}}
IN_WINDOW = ((DAYS >= "2020-01-01") & (DAYS < "2020-04-01")).sum()
FORMATS = ["%Y-%m-%d", "%Y-%m-%dT%H:%M", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y %H:%M", "%d.%m.%Y"]


@pytest.mark.parametrize("form", [*FORMATS, "%d%b%Y", "%B %d, %Y"])
def test_dates_are_criteria_in_any_usual_spelling(form):
    table(seen=DAYS.dt.strftime(form)).to_csv("data.csv", index=False)
    assert fit_site(study(formula="y ~ x", include=WINDOW), "data.csv").n == IN_WINDOW


@pytest.mark.parametrize("kind", ["frame", "dates", "zone", "xlsx", "parquet", "dta", "sav"])
def test_dates_are_criteria_however_they_are_stored(kind):
    rows = data = table().assign(seen=DAYS)
    if kind in ("dates", "zone"):
        data = rows.assign(seen=DAYS.dt.date if kind == "dates" else DAYS.dt.tz_localize("-08:00"))
    elif kind in ("dta", "sav"):
        getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")(rows, data := f"a.{kind}")
    elif kind != "frame":
        getattr(rows, "to_excel" if kind == "xlsx" else "to_parquet")(data := f"a.{kind}")
    plan = study(formula="y ~ x", include=WINDOW)
    kept = study_rows(plan, data).values["x"]
    np.testing.assert_allclose(kept, rows.x[(DAYS >= "2020-01-01") & (DAYS < "2020-04-01")])


@pytest.mark.parametrize(
    ("cells", "why"),
    [
        (["01/02/2020", "03/04/2020"], "whether the day or the month"),
        (["13/02/2020", "03/14/2020"], "whether the day or the month"),
        (["13/02/20"], "year of four digits"),
        (["2020-02-30"], "not a date"),
        ([43831, 43900], "not a date"),
    ],
)
def test_a_date_that_is_not_certain_is_refused(cells, why):
    with pytest.raises(DataError, match=why):
        run(table(seen=cells), include=WINDOW)


def test_a_placeholder_date_is_warned_of_and_can_be_missing():
    rows, until = table(seen=["2020-02-01", "1900-01-01", ""]), {"seen": {"max": "2021-01-01"}}
    assert warned(run(rows, include=until), "1900-01-01 in 200 rows")
    result = run(rows, include=until, columns={"seen": {"missing": ["1900-01-01"]}})
    assert (result.n, result.flow()["incomplete"], result.warnings) == (200, 400, [])
    assert "eligible if seen is on or before 2021-01-01" in str(result)


def test_a_study_with_dates_survives_its_file_and_names_its_faults():
    plan = study(
        formula="y ~ x",
        include=WINDOW,
        models={"late": {"include": {"seen": {"min": "2020-02-01"}}}},
    )
    assert Study.load(write_study("s.toml", plan)).digest == plan.digest
    for settings, why in [
        ({"include": {"seen": {"min": "2020-01-01", "max": 3}}}, "two of a kind"),
        ({"include": {"seen": {"min": "January"}}}, "a number, or a date"),
        ({"include": {"x": {"min": "2020-01-01"}}}, "compared with a date"),
        ({"include": WINDOW, "models": {"m": {"include": {"seen": {"min": 3}}}}}, "in common"),
    ]:
        with pytest.raises(StudyError, match=why):
            study(formula="y ~ x", **settings)
    with pytest.raises(DataError, match="write the bound as a date"):
        run(table(seen=["2020-02-01"]), include={"seen": {"min": 2020}})


def test_predict_takes_the_rows_that_a_site_would(caplog):
    rows = table(dose=np.float32([0.7, 0.1, 0.9, 0.3]), dx=["07", "07", "07", "7", "07"])
    rows = rows.assign(seen=DAYS)
    include = {"dose": {"min": 0.7}, "dx": ["07"], "seen": {"min": "2019-12-10"}}
    result = simulate(study(formula="y ~ x", include=include), rows, site_column="site")
    with caplog.at_level(logging.ERROR):
        predicted = result.predict(rows).notna().all(axis=1)
    expected = (rows.dose > 0.5) & (rows.dx == "07") & (rows.seen >= "2019-12-10")
    assert predicted.equals(expected) and result.n == expected.sum()


@pytest.mark.parametrize(
    "settings",
    [
        {"include": {"egfr": {"max": 60}}},
        {"describe": {"columns": ["egfr"]}},
        {"models": {"m": {"formula": "y ~ egfr"}}},
        {"models": {"m": {"include": {"egfr": {"min": 50}}}}},
        {
            "formula": "y ~ z",
            "treatment": {"column": "z", "propensity": "z ~ egfr"},
            "anchor": {"Intercept": 0, "egfr": 0},
        },
    ],
)
def test_a_code_is_found_in_any_column_that_the_study_reads(settings):
    rows = table(egfr=np.random.default_rng(0).normal(60, 15, 600).round())
    rows.loc[::40, "egfr"] = 888
    plan = study(**{"formula": "y ~ x"} | settings)
    assert warned(simulate(plan, rows, site_column="site"), "'egfr' has 888 in 15 rows")
    assert any("'egfr' has 888" in note for note in fit_site(plan, rows).notes)


@pytest.mark.parametrize(
    ("code", "every", "warns"), [(250, 20, True), (150, 20, True), (250, 2, False)]
)
def test_a_heap_far_beyond_the_other_values_is_a_code_unless_most_rows_share_it(code, every, warns):
    rows = table(kg=np.random.default_rng(1).normal(70, 10, 600).round())
    rows.loc[::every, "kg"] = code
    result = simulate(study(formula="y ~ kg", columns={}), rows, site_column="site")
    assert warned(result, f"'kg' has {code} in {600 // every} rows") == warns


def drafted(rows, formula, *options):
    rows.to_csv("sample.csv", index=False)
    done = cli("init", "sample.csv", "--formula", formula, "--family", "binomial", *options)
    assert done.status == 0, done.err
    return tomllib.loads(done.out)


@pytest.mark.parametrize(
    ("name", "values", "levels"),
    [
        ("sex", [2, 1], ["1", "2"]),
        ("sex", [248153007, 248152002], ["248152002", "248153007"]),
        ("race", [8527, 8516, 8515], ["8515", "8516", "8527"]),
        ("race_concept_id", [8527, 0, 8515], ["0", "8515", "8527"]),
        ("smoker", [0, 1], None),
        ("year", [2019, 2020, 2021], None),
        ("dose", [2500, 5000, 10000], None),
    ],
)
def test_init_drafts_levels_for_codes(name, values, levels):
    columns = drafted(table(**{name: values}), f"y ~ {name}")["columns"]
    assert columns.get(name, {}).get("levels") == levels


def test_site_check_says_what_a_missing_code_does(consortium):
    columns = {name: {"missing": [-9]} for name in ("x", "z", "w")}
    models = {"m": {"include": {"w": {"min": 0}}}}
    plan = study(formula="y ~ x", columns=columns, describe={"columns": ["z"]}, models=models)
    consortium.enrol({"a": patients().assign(w=1)}).publish(plan, approve=False)
    text = details(consortium, "a")
    assert "x that drop a row" in text and "w that keep a row out of a subgroup" in text
    assert "z that count as missing in the tables" in text


@pytest.mark.parametrize(
    ("formula", "offer"), [("y ~ dd", None), ("DIED ~ died_2", None), ("y ~ diedd", "DIED")]
)
def test_only_a_likely_column_is_offered_for_one_that_is_absent(formula, offer):
    with pytest.raises(DataError) as error:
        fit_site(study(formula=formula, columns={}), table(DIED=[0, 1]))
    assert ("Is it 'DIED'?" in str(error.value)) == bool(offer)

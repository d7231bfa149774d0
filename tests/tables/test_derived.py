"""Derived columns give what the same columns give when they are made beforehand with pandas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from briefing_helpers import details
from federation import Federation, under_trustee
from helpers import cli, patients, study, warned

from bfi_flower import DataError, Result, StudyError, fit_site, simulate
from bfi_flower.tables.plan_rows import study_rows

pytestmark = pytest.mark.without_commitments

DERIVE = {
    "band": {"from": "age", "cuts": [60, 75]},
    "dose": {"from": "g", "levels": {"no": ["a"], "yes": ["b", "c"]}},
    "event": {"any": {"y": [1], "bled": ["Y"]}},
    "bmi": {"value": "weight / (height / 100)^2"},
    "obese": {"from": "bmi", "cuts": [30]},
    "days": {"value": "seen - born_again"},
}
LEVELS = {"band": ["<60", "60-75", ">=75"], "dose": ["no", "yes"], "obese": ["<30", ">=30"]}


def export(n=300, seed=0):
    rng = np.random.default_rng([seed, 1])
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(400, size=n), "D")
    rows = patients(n=n, seed=seed).assign(
        age=rng.integers(40, 95, n),
        bled=rng.choice(["Y", "N", None], n, p=[0.2, 0.7, 0.1]),
        weight=rng.normal(80, 12, n).round(1),
        height=rng.normal(170, 9, n).round(),
        born_again=start,
        seen=start + pd.to_timedelta(rng.integers(1, 90, n), "D"),
    )
    return rows.assign(weight=rows.weight.mask(rng.random(n) < 0.05))


def beforehand(rows):
    bmi, had = rows.weight / (rows.height / 100) ** 2, (rows.y == 1) | (rows.bled == "Y")
    return rows[["x", "age"]].assign(
        band=pd.cut(rows.age, [0, 60, 75, 200], right=False, labels=LEVELS["band"]),
        dose=rows.g.map({"a": "no", "b": "yes", "c": "yes"}),
        event=(had * 1.0).where(had | rows.bled.notna()),
        bmi=bmi,
        obese=pd.cut(bmi, [0, 30, 200], right=False, labels=LEVELS["obese"]),
        days=(rows.seen - rows.born_again).dt.days,
    )


def twins(family="binomial", formula="event ~ band + dose + bmi", **settings):
    columns = {"bmi": {"center": 27, "scale": 5}}
    declared = columns | {name: {"levels": levels} for name, levels in LEVELS.items()}
    return (
        study(family, formula, derive=DERIVE, columns=columns, **settings),
        study(family, formula, columns=declared, **settings),
    )


SITES = {f"s{k}": export(seed=k) for k in range(3)}
PREMADE = {name: beforehand(rows) for name, rows in SITES.items()}
PLAN = {
    "include": {"band": ["60-75", ">=75"], "days": {"min": 5}},
    "describe": {"by": "dose", "columns": ["obese", "age", "band"], "times": [30, 60]},
    "models": {"time": {"family": "cox", "formula": "Surv(days, event) ~ dose + x"}},
}
TRUSTEE = {"privacy": {"mode": "trustee"}}


@pytest.mark.parametrize(
    "settings", [{"confirm": 1}, {"privacy": {"mode": "masked"}}, TRUSTEE | PLAN]
)
def test_a_result_is_exactly_that_of_columns_made_beforehand(settings):
    derived, plain = twins(**settings)
    ours, theirs = simulate(derived, SITES), simulate(plain, PREMADE)
    assert (ours.n, ours.warnings) == (theirs.n, theirs.warnings)
    pd.testing.assert_frame_equal(ours.table(), theirs.table(), check_exact=True)
    if derived.models:
        pd.testing.assert_frame_equal(ours.table_one(), theirs.table_one())
        pd.testing.assert_frame_equal(ours.life_table(), theirs.life_table())
        assert ours.flow() == theirs.flow()
        further = (
            ours.models["time"].predict(SITES["s0"]),
            theirs.models["time"].predict(PREMADE["s0"]),
        )
        pd.testing.assert_frame_equal(*further)


def test_one_table_a_fit_by_hand_prediction_and_the_report():
    derived, plain = twins()
    whole = pd.concat([rows.assign(site=name) for name, rows in SITES.items()])
    simulate(derived, whole, site_column="site").save("result.json")
    ours, theirs = Result.load("result.json"), simulate(plain, PREMADE)
    assert ours.params.equals(theirs.params)
    fits = fit_site(derived, SITES["s0"]), fit_site(plain, PREMADE["s0"])
    assert np.array_equal(fits[0].A_hat, fits[1].A_hat)
    for table in (SITES["s0"][["age", "g", "weight", "height"]], PREMADE["s0"]):
        assert ours.predict(table).equals(theirs.predict(PREMADE["s0"]))
    with pytest.raises(DataError, match=r"no column 'bmi', nor all of .*\(weight, height\)"):
        ours.predict(SITES["s0"].drop(columns="height"))
    ours.to_html("report.html")
    assert "dose is no where g is a" in Path("report.html").read_text(encoding="utf-8")


def test_a_follow_up_keeps_the_definitions_and_notices_other_ones():
    derived, plain = twins()
    ours, theirs = simulate(derived, SITES), simulate(plain, PREMADE)
    assert simulate(ours.follow_up(), SITES).params.equals(
        simulate(theirs.follow_up(), PREMADE).params
    )
    with pytest.raises(StudyError, match=r"bmi is weight divided by .* in the first study"):
        ours.follow_up(derived.replace(derive=DERIVE | {"bmi": {"value": "weight / height"}}))


def test_real_sites_rename_recode_and_convert_the_sources():
    settings = (
        '[rename]\nage = "Alter"\n[recode.g]\na = ["keine"]\n'
        "[convert]\nheight = { multiply = 100 }\nbmi = { divide = 2 }\n"  # bmi is no export's
    )
    local = {
        name: rows.rename(columns={"age": "Alter"}).assign(
            g=rows.g.replace("a", "keine"), height=rows.height / 100, band="ignored"
        )
        for name, rows in SITES.items()
    }
    derived, plain = twins(heterogeneity={"Intercept": "site"}, **TRUSTEE)
    federation = Federation(local, settings)
    assert federation.play(under_trustee(derived)).status == 0
    expected = simulate(plain, PREMADE)
    assert np.allclose(federation.result.params, expected.params, atol=1e-6)
    terms = cli("site", "terms", "result.json", "--config", federation.config("s0"))
    assert "Intercept@s0" in terms.out
    page = details(federation, "s0")
    assert "Made here: band is age in 3 bands (under 60; from 60 to under 75; 75 or more)." in page
    assert "Columns read: " in page and "height is converted" in page and "single out" not in page


def made(entry, rows, columns=None):
    """The derived column in each row, and the site's warnings."""
    describing = study(
        formula="y ~ 1", derive={"d": entry}, describe={"columns": ["d"]}, columns=columns or {}
    )
    found = study_rows(
        describing, rows if isinstance(rows, str) else pd.DataFrame(rows).assign(y=0)
    )
    return found.cohort.values["d"], " ".join(found.cautions)


def test_a_gap_gives_a_gap_unless_the_answer_is_settled():
    rows = {"a": [1, 1, 1, 0, 0, None], "b": [1, 0, None, 0, None, None]}
    for kind, expected in {
        "any": [1, 1, 1, 0, None, None],
        "all": [1, 0, None, 0, 0, None],
    }.items():
        found, _ = made({kind: {"a": [1], "b": [1]}}, rows)
        assert np.array_equal(found, np.array(expected, dtype=float), equal_nan=True)
    found, _ = made({"from": "a", "cuts": [60]}, {"a": [999, 60, 59]}, {"a": {"missing": [999]}})
    assert np.array_equal(found, [np.nan, 1, 0], equal_nan=True)


def test_a_cut_holds_in_single_precision():
    assert made({"from": "a", "cuts": [60.1]}, {"a": np.float32([60.1, 60])})[0].tolist() == [1, 0]


@pytest.mark.parametrize(
    "written", ["2021-03-01,2020-02-28", "01.03.2021,28.02.2020", "20210301,20200228"]
)
def test_two_dates_differ_by_days_however_they_are_written(written, tmp_path):
    (tmp_path / "a.csv").write_text(f"y,end,start\n0,{written}\n1,,\n")
    found, _ = made({"value": "(end - start) / 7"}, "a.csv")
    assert np.array_equal(found, [367 / 7, np.nan], equal_nan=True)


@pytest.mark.parametrize(
    ("entry", "rows", "words"),
    [
        ({"value": "a + b"}, {"a": ["2021-03-01"], "b": [1]}, "these are dates"),
        ({"value": "a - b"}, {"a": ["2021-03-01"], "b": [1]}, "not a date"),
        ({"value": "date - b"}, {"date": 1.6e9 + 86400 * np.arange(9), "b": 1}, "unknown unit"),
        ({"from": "a", "cuts": [1]}, {"a": ["old"]}, "not a number"),
        ({"from": "a", "levels": {"n": "N", "y": "Y"}}, {"a": ["U"]}, "to a level of d under"),
    ],
)
def test_a_source_that_cannot_be_read_is_an_error(entry, rows, words):
    with pytest.raises(DataError, match=words):
        made(entry, rows)


def test_an_absent_source_is_an_error_for_a_model_and_a_warning_for_a_table():
    entry, rows = {"from": "a", "cuts": [1]}, {"b": [1]}
    with pytest.raises(DataError, match="no column 'a'"):
        study_rows(study(formula="y ~ d", derive={"d": entry}), pd.DataFrame(rows).assign(y=0))
    found, warnings = made(entry, rows)
    assert np.isnan(found).all() and "no column 'a'" in warnings


def test_what_would_make_a_derived_column_wrong_draws_a_warning():
    ages = {"a": [*range(40, 90), 999]}
    assert "Column 'a' has 999" in made({"from": "a", "cuts": [60]}, ages)[1]
    assert "d is undefined in 1 row" in made({"value": "1 / (a - 41)"}, ages)[1]
    assert "No row has a = Y, which d looks" in made({"any": {"a": "Y"}}, {"a": ["yes", "no"]})[1]
    dates = {"a": ["9999-12-31"], "b": ["2020-01-01"]}
    assert "a date such as 9999-12-31" in made({"value": "a - b"}, dates)[1]
    spelled = SITES | {"s1": SITES["s1"].replace({"bled": {"Y": "yes"}})}
    assert warned(simulate(twins()[0], spelled), "No row at s1 has bled = Y")

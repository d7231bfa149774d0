"""`init`: the draft is right, or says what to look at, or does not load."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import cli, hospitals, patients, study

from bfi_flower import Study, StudyError


def init(rows, formula="y ~ x", family="binomial", *flags):
    if isinstance(rows, pd.DataFrame):
        rows.to_csv(rows := "a.csv", index=False)
    return cli("init", rows, "--formula", formula, "--family", family, *flags)


def loaded(text):
    return Study(**tomllib.loads(text))


def worded(no, yes, family="binomial"):
    return patients(family).assign(y=lambda d: d.y.map({0: no, 1: yes}))


@pytest.mark.parametrize(
    "pair",
    [
        *("Unchecked/Checked", "Not dead/Dead", "nee/ja", "Nein/Ja", "non/oui", "Alive/Deceased"),
        *("0_no/1_yes", "no relapse/relapse", "Non-responder/Responder", "neg/pos", "-1/1"),
    ],
)
def test_the_event_is_second_where_the_words_settle_it(pair):
    levels = tuple(pair.split("/"))
    assert loaded(init(worded(*levels)).out).columns["y"].levels == levels


@pytest.mark.parametrize("pair", ["good/poor", "1/2", "home/hospital", "normal/nodular"])
def test_otherwise_the_draft_does_not_load_until_one_is_chosen(pair):
    done = init(worded(*pair.split("/")))
    assert "Choose which value of y is the event" in done.err
    with pytest.raises(StudyError, match="CHOOSE_THE_EVENT"):
        loaded(done.out)
    for event in pair.split("/"):
        line = re.search(rf'# (y = .* the event is "{event}")', done.out)[1]
        assert loaded(re.sub(r"(?m)^y = .*", line, done.out)).columns["y"].levels[1] == event


def test_a_censoring_column_is_never_drafted_as_the_event():
    rows = patients("cox").assign(CNSR=lambda d: 1 - d.y, censored=lambda d: 1 - d.y)
    done = init(rows, "Surv(t, CNSR) ~ x", "cox")
    assert loaded(done.out).columns["CNSR"].levels == ("1", "0") and "CNSR = 0" in done.err
    for coded in (rows, rows.assign(censored=rows.censored.map({0: "no", 1: "yes"}))):
        assert "CHOOSE_THE_EVENT" in init(coded, "Surv(t, censored) ~ x", "cox").out


@pytest.mark.parametrize("codes", [[0, 1, 2], ["alive", "dead", "transplant"]])
def test_three_statuses_are_named(codes):
    done = init(patients("cox", 30).assign(y=codes * 10), "Surv(t, y) ~ x", "cox")
    assert done.status == 2 and ", ".join(map(str, codes)) in done.err and "[recode.y]" in done.err


@pytest.mark.parametrize("labels", [None, {"x": {999: "Unknown"}}])
def test_a_code_shapes_neither_centre_nor_scale(labels):
    rows = patients().assign(x=lambda d: np.where(d.index < 9, 999, (60 + 10 * d.x).round()))
    pyreadstat.write_dta(rows, "a.dta", variable_value_labels=labels)
    done = init("a.dta")
    column = loaded(done.out).columns["x"]
    assert (column.center, column.scale, column.missing) == (60, 10, ("999",))
    assert "x is 999 in 9 rows" in done.err


def test_levels_are_counted_and_the_commonest_is_the_reference():
    done = init(patients().assign(x=["female"] * 80 + ["male"] * 119 + ["femlae"]))
    assert loaded(done.out).columns["x"].levels == ("male", "female", "femlae")
    assert "male 119, female 80, femlae 1" in done.out and "'femlae' (1 row; 'female'?)" in done.err


def test_na_among_levels_is_pointed_out():
    done = init(patients().assign(x=["EUR", "NA", "ASIA", "EUR"] * 50))
    assert "'NA' in 50 rows" in done.err and "real level" in done.out


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(x="male"), "only one level"),
        (lambda d: d.assign(y="no"), "only one level"),
        (lambda d: d.assign(x=None), "no value in any row"),
        (lambda d: d.assign(x=[f"{5 * (k % 10)}%" for k in d.index]), "with a unit"),
        (lambda d: d.assign(x=[f"2020-01-{k % 20 + 1:02}" for k in d.index]), "are dates"),
        (lambda d: pd.concat([d, pd.DataFrame({"x": ["Total"], "y": [80]})]), "Row 202"),
    ],
)
def test_a_sample_that_cannot_be_drafted_is_explained(change, said):
    done = init(change(patients()))
    assert (done.status, said in done.err) == (2, True), done.err


def test_a_column_times_itself_is_refused():
    assert "I(x^2)" in init(patients(), "y ~ x + x*x").err


@pytest.mark.parametrize(
    ("family", "method", "errors"),
    [
        ("gaussian", "refined", "model"),
        ("binomial", "refined", "model"),
        ("poisson", "refined", "robust"),
        ("weibull", "bfi", "model"),
    ],
)
def test_defaults_and_every_commented_example(family, method, errors):
    rows = patients(family).assign(Patient_ID=range(200))
    text = init(rows, study(family).formula, family).out
    drafted = loaded(text)
    assert (drafted.method, drafted.errors, drafted.id) == (method, errors, "Patient_ID")
    text = re.sub(r"(?m)^(x = \{.*) \}  # (range = \[.*?\]).*", r"\1, \2 }", text)
    text = re.sub(r"(?m)^# (\w+ = \{ range)", r"\1", text)
    for block in re.findall(r"# \[(?:include|describe)\].*?\n\n", text, re.DOTALL):
        text = text.replace(block, re.sub("(?m)^# ", "", block))
    full = loaded(text)
    assert full.columns["x"].range and full.columns["z"].range and full.include
    assert (full.describe.by, full.describe.columns) == ("g", ("x", "z"))
    Path("s.toml").write_text(text)
    assert cli("simulate", "s.toml", "a.csv", "--policy", "none", "--json", "-").json["n"] >= 190


def test_a_survival_draft_offers_a_life_table_that_the_event_does_not_split():
    text = init(patients("cox"), "Surv(t, y) ~ x", "cox").out
    block = re.search(r"# \[describe\].*?\n\n", text, re.DOTALL)[0]
    describe = loaded(text.replace(block, re.sub("(?m)^# ", "", block))).describe
    assert describe.times and describe.by is None


def test_an_id_that_repeats_is_left_as_a_comment():
    done = init(patients().assign(id=[*range(199), 0]))
    assert loaded(done.out).id is None and "repeats an id" in done.err


@pytest.mark.parametrize(
    ("column", "flags"), [("Hospital", ()), ("ward", ("--site-column", "ward"))]
)
@pytest.mark.parametrize(("n", "pointed"), [(12, True), (200, False)])
def test_small_sites_are_pointed_to_trustee_mode(column, flags, n, pointed):
    rows = pd.concat(hospitals(count=8, n=n), names=[column]).reset_index(level=0)
    done = init(rows, "y ~ x + z + g", "binomial", *flags)
    assert done.err.count('mode = "trustee"') == pointed
    assert ("would refuse" in done.out) == pointed
    assert loaded(done.out.replace("# [privacy]\n# ", "[privacy]\n")).has_trustee

"""Derived columns that hide a narrow ingredient, and honest ones that must pass beside them."""

import numpy as np
import pandas as pd
import pytest
from briefing_helpers import details
from federation import Federation, under_trustee
from helpers import warned
from trial_helpers import plan, run, trial

from bfi_flower import BFIError, StudyError
from bfi_flower.result import record_of

pytestmark = pytest.mark.without_commitments
ROWS = trial(360).assign(age=lambda x: x.age.clip(upper=95), rare=0, noted=1.0)
ROWS.loc[0, ["age", "crp", "bleed", "died", "rare", "noted"]] = 103, 12.34, 1, 0, 1, np.nan
ALONE = ROWS.assign(site=ROWS.site.where(ROWS.index > 0, 3))  # the target is a hospital
OLDEST = {"oldest": {"any": {"age": {"min": 103}}}}
WEIGHTS = [
    "age + 1000 * oldest * crp",
    "age + 0.001 * oldest * crp",  # too small to dominate; the decimals of the sum would show it
    "t + crp / (age - 103.001)",
    "t + crp * (age / 100)^60",
    "crp * (1 - rare)",
    "crp * sqrt((age - 102)^2) + t + crp * age",  # no term stands out by itself
    "t + crp * (9000 * 9000 + (age / 100)^60)^1 - 9000 * 9000 * crp",  # lost in rounding
    "1e-30 * (t + crp * (1e-30 * rare)^1)",
]


def sites_behind(result, name="aimed"):
    tables = record_of(result).plan
    return getattr((tables.columns | tables.outcomes | tables.medians).get(name), "sites", 0)


def answer(rows, mode, **settings):
    """What the coordinator is told of the target's site, or of the sum."""
    try:
        return run(rows, mode, **settings).left_out.get("0", "answered")
    except BFIError as error:
        return str(error)


@pytest.mark.parametrize("value", WEIGHTS)
def test_no_table_weighs_one_patient(value):
    derive = OLDEST | {"aimed": {"value": value}}
    for rows, mode, left in (ROWS, "sealed", 2), (ALONE, "trustee", 0):
        result = run(rows, mode, derive=derive, describe={"columns": ["aimed", "sex"]})
        assert sites_behind(result) <= left < sites_behind(result, "sex")


@pytest.mark.parametrize(
    ("mode", "family", "formula"),
    [
        ("sealed", "gaussian", "aimed ~ arm"),
        ("masked", "binomial", "died ~ aimed"),
        ("trustee", "poisson", "died ~ arm + offset(log(aimed))"),
    ],
)
def test_no_model_weighs_one_patient(mode, family, formula):
    derive = OLDEST | {"aimed": {"value": "age + 3 * oldest * crp"}}
    told = answer(ROWS, mode, family=family, formula=formula, derive=derive)
    assert "criterion, band or step" in told


@pytest.mark.parametrize(
    "derive",
    [
        {"first": {"value": "crp * a"}, "aimed": {"value": "crp * b"}},
        {"first": {"value": "crp + 2 * rare"}, "aimed": {"value": "crp"}},
        {"first": {"value": "crp * (1 - a)"}, "aimed": {"value": "crp * b"}},
    ],
)
def test_the_second_of_two_columns_that_differ_by_one_patient_is_withheld(derive):
    bands = {"a": {"any": {"age": {"min": 70}}}, "b": {"any": {"age": {"min": 70, "max": 102}}}}
    result = run(ALONE, derive=bands | derive, describe={"columns": ["first", "aimed"]})
    assert sites_behind(result, "first") and not sites_behind(result)


@pytest.mark.parametrize(("mode", "left"), [("sealed", 2), ("trustee", 0)])
def test_a_weight_for_two_patients_or_for_one_in_a_group(mode, left):
    settings = {"derive": {"aimed": {"value": "t + crp / (age - 103.001)"}}}
    pair = ROWS.assign(
        age=ROWS.age.mask(ROWS.index == 3, 103), arm=ROWS.arm.mask(ROWS.index < 4, "a")
    )
    others = ROWS.arm.ne(ROWS.arm[0]) & (ROWS.index < 150)
    for rows in (pair, ROWS.assign(age=ROWS.age.mask(others, 103))):
        assert sites_behind(run(rows, mode, describe={"columns": ["aimed"]}, **settings)) == left


def test_a_site_whose_groups_are_all_small():
    rows = ROWS.groupby(["site", "arm"]).head(8)
    derive = OLDEST | {"aimed": {"value": WEIGHTS[0]}}
    result = run(
        rows,
        "sealed",
        0,
        "t ~ 1",
        family="gaussian",
        derive=derive,
        describe={"columns": ["aimed"]},
    )
    assert sites_behind(result) < len(result.included)


def test_a_derived_range_fails_no_site():
    settings = {"derive": {"aimed": {"value": "age + bleed"}}, "describe": {"columns": ["aimed"]}}
    result = run(ROWS, columns={"aimed": {"range": [0, 103.5]}}, **settings)
    assert result.n == len(ROWS) and warned(result, "aimed is outside its range", "1 row")


QUESTIONS = [
    {"aimed": {"all": {"age": {"min": 103}, "bleed": [1]}}},
    {"aimed": {"any": {"age": {"max": 102}, "bleed": [1]}}},
    {"aimed": {"all": {"crp": {"min": 12.34}, "copy": {"max": 12.34}, "bleed": [1]}}},
    {"aimed": {"all": {"age": {"max": 102}, "bleed": [1]}}},  # beside the table of bleeds
    {"aimed": {"any": {"oldest": [1], "bleed": [1]}}} | OLDEST,
    {"aimed": {"from": "sum", "cuts": [103.5]}, "sum": {"value": "age + bleed"}},
]


@pytest.mark.parametrize(
    ("derive", "mode"),
    [(QUESTIONS[0], "trustee"), *zip(QUESTIONS, 3 * ["sealed", "trustee"], strict=True)],
)
def test_a_table_is_withheld_whatever_the_secret(derive, mode):
    def told(secret):
        rows = ROWS.assign(bleed=ROWS.bleed.mask(ROWS.index == 0, secret), copy=ROWS.crp)
        result = run(rows, mode, derive=derive, describe={"outcomes": ["bleed", "aimed"]})
        return sites_behind(result), [x for x in result.warnings if "aimed" in x]

    assert told(0) == told(1) and told(0)[0] < 3


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
def test_a_model_is_refused_in_the_same_words_whatever_the_secret(mode):
    told = {
        answer(ROWS.assign(bleed=secret), mode, formula="aimed ~ arm", derive=QUESTIONS[0])
        for secret in (0, 1)
    }
    assert len(told) == 1 and "criterion, band or step" in told.pop()


def test_a_composite_that_only_the_target_lacks_is_withheld():
    derive = {"aimed": {"all": {"age": {"min": 103}, "noted": [1]}}}
    rows = ROWS.assign(noted=ROWS.noted.mask(ROWS.index % 2 == 0))
    assert not sites_behind(run(rows, noise=1, derive=derive, describe={"outcomes": ["aimed"]}))


@pytest.mark.parametrize("kind", ["all", "any"])
def test_a_composite_that_counts_one_hospital_is_withheld(kind):
    derive = {"aimed": {kind: {"region": {"min": 2}, "late": [1]}}}
    result = run(
        ROWS.assign(region=ROWS.site), derive=derive, describe={"outcomes": ["late", "aimed"]}
    )
    assert sites_behind(result, "late") and not sites_behind(result)


def test_by_file():
    derive = OLDEST | {"aimed": {"value": WEIGHTS[0]}, "ratio": {"value": "crp / t^0.5"}}
    parties = Federation({f"s{k}": part for k, part in ALONE.groupby("site")})
    study = plan(derive=derive, describe={"columns": ["ratio", "aimed"]})
    assert parties.play(under_trustee(study, noise=1)).status == 0
    assert sites_behind(parties.result, "ratio") and not sites_behind(parties.result)
    assert "sums of products of the steps of arithmetic" in details(parties, "s1")


HONEST = {
    "bmi": "weight / (height / 100)^2",
    "egfr": "175 * creatinine^-1.154 * age^-0.203 * 0.742^female",
    "clearance": "(140 - age) * weight / (72 * creatinine)",
    "logged": "log(skewed + 1)",
    "pulse": "sbp - dbp",
    "rate": "log(skewed / creatinine)",
    "score": "bleed + late + 6 * rare",
}


def test_honest_arithmetic_at_small_hospitals_is_as_if_made_beforehand():
    rng, n = np.random.default_rng(1), len(ROWS)
    rows = ROWS.assign(
        site=np.arange(n) // 30 + 20 * (np.arange(n) < 5) * np.arange(n),
        weight=rng.normal(80, 14, n).round(),
        height=rng.normal(170, 9, n).round(),
        creatinine=rng.lognormal(0, 0.4, n).round(2),
        female=(ROWS.sex == "F") * 1,
        skewed=rng.lognormal(0, 3, n),
        sbp=rng.normal(150, 20, n).round(-1),
        dbp=rng.normal(80, 10, n).round(-1),
    )
    made = rows.assign(**{k: rows.eval(x.replace("^", "**")) for k, x in HONEST.items()})
    settings = {
        "formula": "died ~ bmi + score",
        "describe": {"columns": [*HONEST, "age", "skewed"]},
    }
    ours = run(rows, derive={name: {"value": x} for name, x in HONEST.items()}, **settings)
    pd.testing.assert_frame_equal(ours.table_one(), run(made, **settings).table_one())
    assert set(ours.table_one().index.unique("column")) >= set(HONEST)


def test_dates_as_steps_and_a_band_that_is_not_eligible():
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS.index % 300, "D")
    rows = ALONE.assign(start=start, end=start + pd.to_timedelta(ROWS.t.round() + 20, "D"))
    derive = {"d": {"value": "log(end - start)"}, "band": {"from": "d", "cuts": [4, 5.5]}}
    include, describe = {"band": ["4-5.5", ">=5.5"]}, {"columns": ["d", "band"]}
    result = run(rows, derive=derive, include=include, describe=describe)
    assert sites_behind(result, "d") and sites_behind(result, "band")


def test_the_steps_are_limited():
    derive = {f"d{k}": {"value": f"crp * age^{k + 2}"} for k in range(60)}
    with pytest.raises(StudyError, match="over 100 terms and factors"):
        plan(derive=derive)

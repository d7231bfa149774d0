"""Derived columns that repeat another count for all patients but one."""

import pytest
from trial_helpers import plan, run, trial, without

from bfi_flower.result import record_of
from bfi_flower.site.signed import unusual

pytestmark = pytest.mark.without_commitments
MODES = pytest.mark.parametrize(("mode", "noise"), [("sealed", 0), ("trustee", 1)])
ROWS = trial(360).assign(target=0)
ROWS.loc[0, ["age", "died", "bleed", "target"]] = 103, 1, 1, 1


def patients(result):
    """By column, how many patients stand in its table with a value or a gap."""
    plan = record_of(result).plan
    sizes = {name: x.numbers[:, :2].sum() for name, x in plan.columns.items()}
    return sizes | {name: x.numbers.sum() for name, x in plan.outcomes.items()}


def complete(result):
    """The columns that no site withheld."""
    return [name for name, size in patients(result).items() if size == len(ROWS)]


@MODES
@pytest.mark.parametrize(
    ("aimed", "center"),
    [
        ({"value": "died * (1 - target)"}, 0),  # the model counts the deaths
        ({"value": "bleed * (1 - target)"}, 0),
        ({"value": "5 + bleed * (1 - target)"}, 5),
        ({"all": {"bleed": {"min": 1}, "age": {"max": 102}}}, 0),
    ],
)
def test_a_number_of_zeros_and_ones_is_a_count(mode, noise, aimed, center):
    settings = {"derive": {"aimed": aimed}, "describe": {"columns": ["bleed", "aimed"]}}
    result = run(ROWS, mode, noise, columns={"aimed": {"center": center}}, **settings)
    assert complete(result) == ["bleed"]


@MODES
@pytest.mark.parametrize("key", ["columns", "outcomes"])
def test_a_composite_that_is_listed_before_its_parts(mode, noise, key):
    rows = ROWS.assign(late=ROWS.late * (1 - ROWS.bleed))
    rows.loc[0, "bleed"] = 0
    derive = {"aimed": {"any": {"bleed": [1], "late": [1], "age": {"min": 103}}}}
    describe = {key: ["aimed", "bleed", "late"]}
    result = run(rows, mode, noise, "died ~ arm", derive=derive, describe=describe)
    assert complete(result) == ["aimed"]


def test_three_merges_of_one_column_that_leave_one_code():
    rows = ROWS.assign(code=(ROWS.index // 3 % 5).where(ROWS.target == 0, 5))
    merges = {"a": ["0", "12345"], "b": ["1", "02345"], "aimed": ["2", "34", "015"]}
    derive = {
        name: {"from": "code", "levels": {codes: list(codes) for codes in levels}}
        for name, levels in merges.items()
    }
    result = run(rows, derive=derive, describe={"by": None, "columns": list(derive)})
    assert list(patients(result)) == ["a", "b"]


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_a_twin_that_lacks_one_patient_in_a_plain_table_one(mode):
    settings = {"derive": {"twin": {"value": "t + 0 * crp"}}}
    result = run(without(ROWS, crp=[0]), mode, describe={"columns": ["t", "twin"]}, **settings)
    assert complete(result) == ["t"]


@MODES
def test_a_score_that_is_rarely_1_is_no_count(mode, noise):
    rows = ROWS.assign(stay=2.0 + ROWS.index % 7 - ROWS.target)
    derive = {"long": {"any": {"stay": {"min": 5}}}, "weeks": {"value": "stay / 7"}}
    describe = {"columns": ["stay", "weeks"], "outcomes": ["long"]}
    assert len(complete(run(rows, mode, noise, derive=derive, describe=describe))) == 3


@pytest.mark.parametrize(
    ("derive", "flag"),
    [
        ({"x": {"value": "sqrt(103.5 - age - bleed)"}}, "can be undefined"),
        ({"x": {"value": "t / y"}, "y": {"value": "age + bleed - 104"}}, "can be undefined"),
        ({"x": {"value": "(age - crp)^2 * log(t + 1)"}}, None),
        ({"x": {"value": "(140 - age) * t / (72 * crp^2)"}}, None),
    ],
)
def test_arithmetic_that_can_ask_about_one_patient_is_flagged(derive, flag):
    found = unusual(plan(derive=derive, describe={"columns": ["x"]}), {})
    assert any(flag in text for text in found) if flag else not found

"""Studies that try to isolate one patient by a trial's tables, whose sets of patients differ."""

import numpy as np
import pytest
from helpers import warned
from trial_helpers import run, trial, without

from bfi_flower import PrivacyError
from bfi_flower.methods.tables.columns import merge_sparse_values
from bfi_flower.payload.time_grid import TimeGrid
from bfi_flower.payload.value_grid import value_grid
from bfi_flower.result import record_of
from bfi_flower.study.sections import Column

pytestmark = pytest.mark.without_commitments
MODES = pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
ROWS = trial(360)
ROWS.loc[0, ["age", "died", "bleed"]] = 103, 1, 1  # the target
AIMED = {"age": {"missing": [103]}}


def patients(result):
    return result.table_one()["patients"].groupby("column").first().to_dict()


@MODES
def test_a_model_that_lacks_one_patient_cannot_be_taken_from_the_tables(mode):
    describe = {"columns": ["age", "sex"], "medians": ["age"], "outcomes": ["bleed"]}
    linear = {"formula": "age ~ arm + bleed + crp", "family": "gaussian", "describe": describe}
    result = run(without(ROWS, crp=[0]), mode, **linear)
    assert patients(result) == {"age": 359, "sex": 360}  # no model sums sex
    assert result.table_one().loc[("age", "median"), "patients"] == 359
    assert result.outcomes().loc[("bleed", "overall"), "events"] == ROWS.bleed[1:].sum()
    assert warned(result, "not of all the eligible", "age in Table 1", "the outcome bleed")


def test_noise_hides_a_covariate_but_not_the_count_of_events():
    describe = {"columns": ["age"], "outcomes": ["died", "bleed"]}
    result = run(without(ROWS, crp=[0]), noise=1, formula="died ~ age + crp", describe=describe)
    assert patients(result) == {"age": 360}
    assert result.outcomes()["n"].xs("overall", level="group").tolist() == [359, 360]


def test_one_event_among_many_incomplete_patients_stays_hidden():
    rows = without(ROWS, crp=[0, *np.flatnonzero(ROWS.died == 0)[:30]])
    result = run(rows, noise=1, formula="died ~ crp", describe={"outcomes": ["died"]})
    assert result.outcomes().loc[("died", "overall"), "events"] == result.flow()["events"]


@MODES
def test_a_code_for_missing_in_a_model_is_not_counted_by_any_table(mode):
    result = run(ROWS, mode, columns=AIMED, describe={"columns": ["sex"], "outcomes": ["bleed"]})
    assert patients(result) == {"sex": 359} and result.flow()["incomplete"] is None
    assert result.outcomes().loc[("bleed", "overall"), ["n", "missing"]].sum() == 359
    assert {each["eligible"] for each in result.flow()["groups"].values()} == {None}


@pytest.mark.parametrize("key", ["outcomes", "medians"])
def test_a_twin_column_that_lacks_one_patient_is_withheld(key):
    """The gap is a true one, and the twin is the same for everybody else."""
    derive, name = {"twin": {"value": "bleed + 0 * crp"}}, "bleed"
    result = run(without(ROWS, crp=[0]), derive=derive, describe={key: [name, "twin"]})
    assert list(getattr(record_of(result).plan, key)) == [name] and warned(
        result, "Not given", "twin"
    )


def test_three_twins_whose_gaps_leave_one_patient_are_not_all_released():
    gaps = {"a": slice(1, 40), "b": slice(40, 80), "c": slice(0, 80)}
    rows = without(ROWS.assign(a=1, b=1, c=1), **gaps)
    derive = {f"twin_{name}": {"value": f"late * {name}"} for name in gaps}
    result = run(rows, derive=derive, describe={"outcomes": ["late", *derive]})
    sizes = result.outcomes().xs("overall", level="group")[["n", "missing"]].sum(axis=1)
    assert sizes.index.tolist() == ["late", "twin_a", "twin_b"]


@pytest.mark.parametrize(
    "derive",
    [
        {"aimed": {"all": {"age": {"min": 103}, "bleed": [1]}}},
        {"aimed": {"all": {"age": {"max": 102}, "bleed": [1]}}},
    ],
)
def test_an_outcome_of_one_patient_or_of_all_but_one_is_withheld(derive):
    result = run(ROWS, derive=derive, describe={"outcomes": ["bleed", "aimed"]})
    assert result.outcomes().index.unique("outcome").tolist() == ["bleed"]


def test_an_outcome_that_is_a_models_events_but_for_one_patient_is_withheld():
    derive = {"aimed": {"value": "died * (1 - target)"}}
    rows, describe = ROWS.assign(target=(ROWS.age == 103) * 1), {"outcomes": ["late", "aimed"]}
    result = run(rows, noise=1, derive=derive, describe=describe)
    assert result.outcomes().index.unique("outcome").tolist() == ["late"]


@pytest.mark.parametrize(("oldest", "is_open"), [(103, False), (75, True)])
def test_an_outcome_that_is_two_others_and_one_patient_is_withheld(oldest, is_open):
    rows = ROWS.assign(late=ROWS.late * (1 - ROWS.bleed) * (ROWS.age < 103))
    rows.loc[0, "bleed"] = 0
    derive = {"aimed": {"any": {"bleed": [1], "late": [1], "age": {"min": oldest}}}}
    describe = {"outcomes": ["bleed", "late", "aimed"]}
    result = run(rows, formula="died ~ arm", derive=derive, describe=describe)
    assert ("aimed" in result.outcomes().index) == is_open


def test_an_arm_of_one_patient_has_no_flow_and_no_outcome():
    derive = {"old": {"from": "age", "cuts": [103]}}
    result = run(ROWS, derive=derive, describe={"by": "old", "outcomes": ["bleed"]})
    assert "groups" not in result.flow()
    with pytest.raises(PrivacyError):
        result.outcomes()


@MODES
def test_a_medians_counts_show_neither_a_small_count_nor_the_oldest_patient(mode):
    def counts(age):
        rows = ROWS.assign(age=ROWS.age.replace(103, age))
        result = run(rows, mode, formula="died ~ arm", describe={"medians": ["age"]})
        return record_of(result).plan.medians["age"].numbers

    found = counts(103)
    assert not np.isin(found, [1, 2]).any() and np.array_equal(found, counts(130.5))
    assert not found[:, :-2][:, value_grid(Column()) > 100].any()


def test_noise_moves_a_medians_counts():
    """Else a derived column could put one patient's secret into an exact count."""
    exact, noisy = (
        record_of(run(ROWS, noise=noise, describe={"medians": ["age"]})).plan.medians["age"].numbers
        for noise in (0, 1)
    )
    crossed = np.cumsum(noisy - exact, axis=1)
    assert 0.6 < crossed[exact > 0].std() < 1.5 and not crossed[:, -1].any()


def test_merged_values_keep_their_number_and_nearly_their_order():
    rng = np.random.default_rng(0)
    for _ in range(300):
        fewest = rng.integers(1, 7)
        counts = rng.poisson(rng.choice([0.1, 1, 4], 40))
        merged = merge_sparse_values(counts, fewest)
        assert merged.sum() == counts.sum() and not ((merged > 0) & (merged < fewest)).any()
        assert np.abs(np.cumsum(merged - counts)).max() <= 2 * (fewest - 1)


LIFE = {"formula": "Surv(t, died) ~ arm + crp", "family": "cox"}


def test_the_life_table_cannot_be_taken_from_a_model_that_lacks_one_patient():
    describe = {"times": [365], "patients": "eligible"}
    result = run(without(ROWS, crp=[0]), noise=1, describe=describe, **LIFE)
    assert set(result.life_table()["patients"]) == {359}


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
def test_the_fine_curve_has_no_step_of_one_patient_and_hides_a_lone_time(mode):
    def received(time):
        rows = ROWS.assign(t=np.where(ROWS.died, ROWS.t % 200, ROWS.t + 200))
        rows.loc[0, "t"] = time
        result = run(rows, mode, describe={"times": [300, 640], "patients": "eligible"}, **LIFE)
        grid = TimeGrid(result.study)
        return np.array([grid.counts(x).events for x in record_of(result).plan.life.numbers]), grid

    events, grid = received(500)
    assert (
        not np.isin(events, [1, 2]).any() and not events[:, np.append(grid.ends, 999) > 400].any()
    )


@pytest.mark.parametrize(
    ("formula", "columns", "is_open"),
    [
        ("bleed ~ arm + crp", {}, True),  # only a true gap is counted
        ("died ~ arm + crp", {}, False),  # the two counts of deaths would differ by the target's
        ("bleed ~ arm + age", AIMED, False),  # its size would count those aged 103
    ],
)
def test_a_model_on_its_own_rows_that_lacks_one_patient(formula, columns, is_open):
    models = {"own": {"formula": formula, "rows": "own"}}
    result = run(without(ROWS, crp=[0]), "trustee", 1, "died ~ arm", columns, models=models)
    assert ("own" in result.models) == is_open


@MODES
def test_a_model_among_the_analysed_that_lacks_one_patient(mode):
    models = {"most": {"formula": "bleed ~ arm + crp", "rows": "analysed"}}
    result = run(without(ROWS, crp=[0]), mode, models=models)
    assert "most" not in result.models or result.models["most"].n == 240

"""Plans whose parts are each harmless, and together single out a patient."""

import json

import numpy as np
import pytest
from helpers import hospitals, study, warned

from bfi_flower import BFIError, simulate

pytestmark = pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
COLUMNS = {"g": {"levels": list("abc")}, "z": {"levels": [0, 1]}, "rare": {"levels": [0, 1]}}


def sites():
    """The first patient of s0 alone is 48 and has `rare`; the first two alone are frail."""
    rng, tables = np.random.default_rng(0), hospitals("gaussian", count=4)
    for rows in tables.values():
        rows["age"] = rng.choice([*range(20, 48), *range(49, 80)], len(rows))
        rows["frailty"], rows["rare"], rows["twin"] = rng.normal(size=len(rows)), 0, rows.x
    tables["s0"].loc[0, ["age", "rare", "twin"]] = 48, 1, 3.0
    tables["s0"].loc[:1, "frailty"] = 5.0
    return tables


def run(mode, formula="y ~ x + z", **plan):
    model = study("gaussian", formula, columns=COLUMNS, privacy={"mode": mode}, **plan)
    return simulate(model, sites())


def lacks_s0(result, name):
    """Sealed sites withhold a part one by one. Under masks, its whole sum stays shut."""
    if result.study.privacy.mode == "sealed":
        return name not in result.models or "s0" not in result.models[name].included
    return name not in result.models and warned(result, f"The model {name!r} has no result")


@pytest.mark.parametrize(("second", "refused"), [(49, True), (62, False)])
def test_two_ranges_one_patient_apart(mode, second, refused):
    ranges = {"a": 48, "b": second}
    result = run(mode, models={k: {"include": {"age": {"min": x}}} for k, x in ranges.items()})
    assert (lacks_s0(result, "a"), lacks_s0(result, "b")) == (False, refused)


def test_two_ranges_that_leave_one_patient_between_them(mode):
    ranges = {"young": {"max": 47}, "old": {"min": 49}}
    result = run(mode, models={k: {"include": {"age": x}} for k, x in ranges.items()})
    assert (lacks_s0(result, "young"), lacks_s0(result, "old")) == (False, True)


def test_three_ranges_that_leave_one_patient(mode):
    ranges = {"a": {"max": 33}, "b": {"min": 34, "max": 47}, "c": {"max": 48}}
    result = run(mode, models={k: {"include": {"age": x}} for k, x in ranges.items()})
    assert [lacks_s0(result, name) for name in ranges] == [False, False, True]


def test_a_subgroup_of_all_but_two(mode):
    result = run(mode, models={"most": {"include": {"frailty": {"max": 4.9}}}})
    assert lacks_s0(result, "most") and result.n == 800


def test_a_subgroup_of_one(mode):
    assert lacks_s0(run(mode, models={"one": {"include": {"age": {"min": 48, "max": 48}}}}), "one")


def test_eligibility_for_one(mode):
    with pytest.raises(BFIError):
        run(mode, include={"age": {"min": 48, "max": 48}})


def test_a_count_of_two_ineligible_rows_does_not_follow_from_the_total(mode):
    result = run(mode, include={"frailty": {"max": 4.9}})
    flow = result.flow()
    assert (flow["rows"], flow["ineligible"], flow["analysed"]) == (None, None, 798)


@pytest.mark.parametrize("column", [{"levels": [0, 1]}, {}])
def test_a_cell_of_one_in_table_one(mode, column):
    describe = {"by": "z", "columns": ["age", "rare"]}
    model = study(
        "gaussian", "y ~ x", describe=describe, columns={"z": COLUMNS["z"], "rare": column}
    )
    result = simulate(model.replace(privacy={"mode": mode}), sites())
    patients = result.table_one()["patients"].groupby("column").first().to_dict()
    assert patients == {"age": 800, "rare": 600 if mode == "sealed" else 0}
    assert warned(result, "rare in Table 1")


def test_a_group_of_one_in_table_one(mode):
    result = run(mode, describe={"by": "rare", "columns": ["age"]})
    if mode == "sealed":
        assert set(result.table_one()["patients"]) == {600}
    else:
        assert not json.loads(result.to_json())["plan"]["columns"]


def test_a_code_for_missing_cannot_count_one_patient(mode):
    columns = {"age": {"missing": [48]}}
    model = study("gaussian", "y ~ x", describe={"columns": ["age", "x"]}, columns=columns)
    table = simulate(model.replace(privacy={"mode": mode}), sites()).table_one()
    assert not (table.xs("missing", level="statistic")["overall"] > 0).any()


def test_two_harmless_models_whose_columns_together_isolate_a_row(mode):
    assert len(run(mode, "y ~ twin + z").included) == 4
    result = run(mode, models={"other": {"formula": "y ~ twin + z"}})
    assert lacks_s0(result, "other") and len(result.included) == 4


def test_two_splines_whose_knots_together_isolate_a_row(mode):
    wide = "y ~ rcs(age, 30, 47.5, 65)", "y ~ rcs(age, 30, 48.5, 65)"
    result = run(mode, wide[0], models={"other": {"formula": wide[1]}})
    assert lacks_s0(result, "other") and len(result.included) == 4

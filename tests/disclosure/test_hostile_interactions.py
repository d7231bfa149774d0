"""Terms that are each harmless, and whose difference is one patient in a cell of an interaction."""

import numpy as np
import pytest
from helpers import hospitals, study

from bfi_flower import BFIError, simulate

pytestmark = pytest.mark.without_commitments
MODES = pytest.mark.parametrize("privacy", [{}, {"mode": "trustee"}])
TWO = {"levels": [0, 1]}


def sites():
    """Six patients of s0 are 48, and only one of them is treated. One has two records of sex."""
    rng, tables = np.random.default_rng(0), hospitals("gaussian", count=3, n=160)
    for name, rows in tables.items():
        rows["age"] = rng.choice([*range(20, 48), *range(49, 80)], len(rows))
        rows["sex"] = rows["gender"] = rng.integers(2, size=len(rows))
        rows["id"] = [f"{name} {k}" for k in rows.index]
    tables["s0"].loc[:5, "age"], tables["s0"].loc[:5, "z"] = 48, [1, 0, 0, 0, 0, 0]
    tables["s0"].loc[7, "gender"] = 1 - tables["s0"].sex[7]
    return tables


def asked(privacy, formula, cuts, **settings):
    derive = {name: {"from": "age", "cuts": [cut]} for name, cut in cuts.items()}
    return study(
        "gaussian", formula, columns={"z": TWO}, derive=derive, privacy=privacy, **settings
    )


def has_s0(plan, model=None, **options):
    """Whether the patients of s0 are in the result."""
    try:
        result = simulate(plan, sites(), **options)
    except BFIError as error:
        assert "leverage" in str(error) or "ledger" in str(error)
        return False
    result = result.models.get(model) if model else result
    return result is not None and "s0" in result.included


@MODES
@pytest.mark.parametrize("cut", [49, 60])
def test_in_one_model(privacy, cut):
    assert has_s0(asked(privacy, "y ~ z * a + z * b", {"a": 48, "b": cut})) == (cut == 60)


@MODES
@pytest.mark.parametrize("cut", [49, 60])
def test_in_two_models(privacy, cut):
    plan = asked(privacy, "y ~ z * a", {"a": 48, "b": cut}, models={"b": {"formula": "y ~ z * b"}})
    assert has_s0(plan, "b") == (cut == 60)


@MODES
@pytest.mark.parametrize("cut", [49, 60])
def test_in_two_studies(privacy, cut):
    first = asked(privacy, "y ~ z * a", {"a": 48}, id="id", name="first")
    assert has_s0(asked(privacy, "y ~ z * a", {"a": cut}, id="id"), after=first) == (cut == 60)


@MODES
@pytest.mark.parametrize("column", ["gender", "g"])
def test_two_models_whose_criteria_differ_and_choose_the_same_patients(privacy, column):
    models = {
        name: {"formula": f"y ~ z + {name}", "include": {"age": {"max": oldest}}}
        for name, oldest in (("sex", 100), (column, 110))
    }
    columns = {"sex": TWO, column: TWO if column == "gender" else {"levels": list("abc")}}
    plan = study("gaussian", "y ~ z", columns=columns, models=models, privacy=privacy)
    assert has_s0(plan, "sex") and has_s0(plan, column) == (column == "g")

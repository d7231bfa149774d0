"""Subgroups that are each harmless, and whose difference would single out a patient."""

import numpy as np
import pytest
from helpers import hospitals, study

from bfi_flower import simulate

pytestmark = [
    pytest.mark.without_commitments,
    pytest.mark.parametrize("privacy", [{}, {"mode": "trustee"}, {"mode": "trustee", "noise": 1}]),
]
TWO = {"levels": [0, 1]}


def sites():
    """Six patients of s0 are 48, and only the first of them is treated. One is 60, and one 99."""
    rng, tables = np.random.default_rng(0), hospitals("gaussian", count=3, n=160)
    for rows in tables.values():
        rows["age"] = rng.choice([*range(20, 48), *range(49, 60), *range(61, 80)], len(rows))
        rows["sex"] = rows["gender"] = rng.integers(2, size=len(rows))
    first = tables["s0"]
    first.loc[:5, "age"], first.loc[:5, "z"] = 48, [1, 0, 0, 0, 0, 0]
    first.loc[7, "gender"] = 1 - first.sex[7]
    first.loc[8:9, "age"] = 99, 60
    return tables


def plan(privacy, subgroups, formula="y ~ z + x", cuts=(), **settings):
    derive = {name: {"from": "age", "cuts": each} for name, each in dict(cuts).items()}
    columns = {name: TWO for name in ("z", "sex", "gender") if name in ("z", *subgroups)}
    describe = {"by": "z", "subgroups": subgroups}
    settings |= {"derive": derive, "columns": columns, "describe": describe, "privacy": privacy}
    return study("gaussian", formula, **settings)


def opened(privacy, subgroups, *more, tables=None, after=(), **settings):
    """For each subgroup, whether the patients of s0 are in its result."""
    result = simulate(plan(privacy, subgroups, *more, **settings), tables or sites(), after=after)
    found = (result.models.get(f"subgroup {name}") for name in subgroups)
    return [each is not None and "s0" in each.included for each in found]


def test_a_level_of_one_patient(privacy):
    assert opened(privacy, ["sex", "old"], cuts={"old": [90]}) == [True, False]


def test_two_cuts_with_one_patient_of_an_arm_between_them(privacy):
    """The six between the cuts pass every count that is not by arm."""
    cuts = {"a": [48], "b": [49], "c": [60]}
    assert opened(privacy, list(cuts), cuts=cuts) == [True, False, True]


def test_two_columns_that_differ_in_one_patient(privacy):
    assert opened(privacy, ["sex", "gender"]) == [True, False]


def test_a_column_that_one_patient_lacks(privacy):
    tables = sites()
    tables["s0"].loc[9, "sex"] = np.nan
    assert opened(privacy, ["sex"], tables=tables) == [False]


def test_a_subgroup_beside_a_model_of_nearly_one_of_its_levels(privacy):
    models = {"women": {"include": {"gender": [0]}}}
    assert opened(privacy, ["sex"], models=models) == [False]


def test_a_later_study_that_moves_a_cut(privacy):
    """Noise hides the sums of one arm, but not the exact number of patients at a level."""

    def after_a_cut_at(first, second):
        tables = {k: x.assign(id=[f"{k} {i}" for i in x.index]) for k, x in sites().items()}
        earlier = plan(privacy, ["b"], cuts={"b": [first]}, name="first", id="id")
        return opened(privacy, ["b"], cuts={"b": [second]}, id="id", tables=tables, after=earlier)

    assert after_a_cut_at(60, 61) == [False]
    assert after_a_cut_at(48, 49) == ["noise" in privacy]
    assert after_a_cut_at(40, 60) == [True]

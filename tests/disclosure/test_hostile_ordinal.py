"""Studies of an ordered outcome that try to isolate one patient."""

import numpy as np
import pytest
from helpers import is_refused, warned
from ordinal_helpers import CUTS, LEVELS, REFINED, TRUTH, graded, ordinal

from bfi_flower import PrivacyError, simulate
from bfi_flower.recipe import recipe_for

pytestmark = pytest.mark.without_commitments
MODES = pytest.mark.parametrize("mode", ["sealed", "trustee"])


def with_one_patient_at(level, among="x == x"):
    """Of the patients `among`, only one in the whole federation has this level."""
    sites = graded()
    for name, rows in sites.items():
        chosen = rows.query(f"y == {level} and {among}").index
        sites[name] = rows.drop(chosen[name == "s0" :])
    return sites


@pytest.mark.parametrize("level", [0, 2, 3])
@pytest.mark.parametrize(
    "settings",
    [{}, REFINED, {"anchor": TRUTH}, {"anchor": TRUTH, "privacy": {"mode": "trustee"}}],
    ids=["sealed", "trustee", "sealed follow-up", "trustee follow-up"],
)
def test_a_level_of_one_patient_is_refused(level, settings):
    sites = with_one_patient_at(level)
    if "privacy" not in settings:  # each site judges its own rows, and the others still give a fit
        sites |= {"whole": graded(1, seed=1)["s0"]}
    assert is_refused(ordinal(**settings), sites)


@MODES
def test_robust_errors_need_each_level_of_the_outcome_at_each_level_of_a_covariate(mode):
    sites, privacy = with_one_patient_at(2, "z == 1"), {"mode": mode}
    assert is_refused(ordinal(errors="robust", privacy=privacy), sites)
    assert is_refused(ordinal(errors="robust", anchor=TRUTH, privacy=privacy), sites)
    assert not simulate(ordinal(privacy=privacy), sites).left_out


def test_there_a_follow_up_withholds_its_test_and_its_robust_errors():
    sites = with_one_patient_at(2, "z == 1")
    result = simulate(ordinal(anchor=TRUTH, privacy={"mode": "trustee"}), sites)
    assert not {"proportional_odds", "robust_sd"} & result.validation().keys()
    assert warned(result, "withheld the test of proportional odds")


@MODES
def test_a_number_that_gives_the_level_of_all_patients_but_one_is_refused(mode):
    sites = {name: rows.assign(z=(rows.y == 2) * 1) for name, rows in graded().items()}
    sites["s0"].loc[sites["s0"].query("y == 0").index[0], "z"] = 1
    assert is_refused(ordinal(privacy={"mode": mode}), sites)


@MODES
def test_an_anchor_that_leaves_one_cut_to_one_patient_is_refused(mode):
    """The last cut lies where only the oldest patient reaches. In all, that one weighs little."""
    sites = graded()
    for rows in sites.values():
        rows["x"] = np.clip(rows.x, -1, 1)
    sites["s0"].loc[sites["s0"].query("y == 3").index[0], "x"] = 3.5
    settings = {"privacy": {"mode": mode}, "formula": "y ~ x"}
    assert is_refused(ordinal(anchor={"x": 3} | CUTS | {"cut[2|3]": 16}, **settings), sites)
    assert not simulate(ordinal(anchor={"x": 3} | CUTS, **settings), sites).left_out


def test_the_test_is_withheld_where_one_patient_dominates_a_column_at_one_cut():
    sites = graded()
    for rows in sites.values():
        rows["x"] = np.where(rows.y > 1, rows.x / 1000, rows.x)
    sites["s0"].loc[sites["s0"].query("y == 3").index[0], "x"] = 1.0
    result = simulate(ordinal(anchor=TRUTH, privacy={"mode": "trustee"}), sites)
    assert warned(result, "withheld the test of proportional odds")


def test_a_subgroup_that_leaves_out_one_patient_of_a_level_is_withheld():
    models = {"part": {"include": {"z": ["0"]}, "formula": "y ~ x"}}
    columns = LEVELS | {"z": {"levels": ["0", "1"]}}
    plan = ordinal("y ~ x", models=models, columns=columns, privacy={"mode": "trustee"})
    assert "part" in simulate(plan, graded()).models
    assert "part" not in simulate(plan, with_one_patient_at(2, "z == 1")).models


def test_the_ledger_refuses_a_second_count_of_a_level_that_differs_by_one():
    sites = graded(n=200)
    rows = sites["s0"]
    rows.loc[rows.query("y == 2 and x > 1").index[1:], "x"] -= 3
    for name in ("s1", "s2"):
        sites[name].loc[sites[name].query("y == 2 and x > 1").index, "x"] -= 3
    sites = {name: rows.assign(id=rows.index) for name, rows in sites.items()}
    first = ordinal("y ~ z", id="id", **REFINED)
    with pytest.raises(PrivacyError, match=r"y = 2 in the main model.*by 1 patient"):
        simulate(first.replace(name="b", include={"x": {"max": 1}}), sites, after=[first])


def test_the_steward_is_told_of_the_counts_and_of_the_tests_sums():
    def meanings(study):
        return " ".join(field.meaning for field in recipe_for(study).release.fields)

    assert "the patients at each middle level, whose sum is opened" in meanings(ordinal(**REFINED))
    assert "effects that differ by cut" in meanings(ordinal(anchor=TRUTH))


def test_the_trustees_noise_reaches_every_term_and_the_test():
    def noisy(seed, **settings):
        privacy = {"mode": "trustee", "noise": 1}
        return simulate(ordinal(privacy=privacy, **settings), graded(), seed=seed)

    one, other = (noisy(seed, method="refined") for seed in (1, 2))
    moved = (one.params - other.params).abs() / one.bse
    assert moved.between(1e-4, 0.3).all()
    one, other = (noisy(k, anchor=TRUTH).validation()["proportional_odds"].chi2 for k in (1, 2))
    assert (one - other).abs().between(1e-4, 2).all()

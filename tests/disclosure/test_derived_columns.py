"""Definitions under [derive] that try to single out a patient, in one study or across two."""

import numpy as np
import pytest
from federation import WITH_IDS, Federation, under_trustee
from helpers import hospitals, is_refused, study, warned

from bfi_flower import PrivacyError, simulate

pytestmark = pytest.mark.without_commitments

TRUSTEE = {"privacy": {"mode": "trustee"}}


def tables(family="gaussian"):
    """Only the first patient of s0 is aged 60.25, and has `rare`."""
    sites = hospitals(family, n=120)
    for k, rows in enumerate(sites.values()):
        rows["age"] = np.random.default_rng(k).integers(40, 90, len(rows)) * 1.0
        rows["rare"] = 0
    sites["s0"].loc[0, ["age", "rare", "z"]] = 60.25, 1, 0
    return sites


def deriving(formula, name="test", **settings):
    derive = {key: settings.pop(key) for key in ("d", "e") if key in settings}
    return study("gaussian", formula, name=name, derive=derive, **settings)


def band(*cuts):
    return {"from": "age", "cuts": cuts}


@pytest.mark.parametrize("mode", [{}, TRUSTEE])
@pytest.mark.parametrize(
    ("formula", "derive"),
    [
        ("y ~ d", {"d": band(60.2, 60.3)}),
        ("y ~ d + e", {"d": band(60.2), "e": band(60.3)}),
        ("y ~ d", {"d": {"value": "1 / (age - 60.2500001)"}}),
        ("y ~ d", {"d": {"value": "0^((age - 60.25)^2)"}}),
        ("y ~ d + x", {"d": {"value": "x + rare / 1000"}}),
        ("y ~ d", {"d": {"all": {"age": {"min": 60.1, "max": 60.9}, "z": [0]}}}),
        ("y ~ d + z", {"d": {"any": {"z": [1], "rare": [1]}}}),
    ],
)
def test_a_definition_around_one_patient_is_refused(formula, derive, mode):
    assert is_refused(deriving(formula, **derive, **mode), tables())


@pytest.mark.parametrize("mode", [{}, TRUSTEE])
def test_a_division_by_zero_for_one_patient_is_not_counted_and_is_no_failure(mode):
    hostile = {"d": {"value": "x * (age - 60.25) / (age - 60.25)"}, "include": {"age": {"min": 45}}}
    result = simulate(deriving("y ~ d", **hostile, **mode), tables())
    assert not result.left_out and result._record.plan.incomplete is None
    table = simulate(
        deriving("y ~ z", describe={"columns": ["d", "g"]}, **hostile, **mode), tables()
    )
    assert warned(table, "d in Table 1")


@pytest.mark.parametrize("mode", [{}, TRUSTEE])
def test_table_one_withholds_a_column_that_is_another_but_for_one_patient(mode):
    for formula, columns in (("y ~ x", ["d", "e"]), ("y ~ d", ["e"])):
        for cut, is_withheld in ((60.3, True), (70, False)):
            hostile = {"d": band(60.2), "e": band(cut), "describe": {"columns": ["g", *columns]}}
            result = simulate(deriving(formula, **hostile, **mode), tables())
            assert warned(result, "e in Table 1") == is_withheld


def test_the_steward_is_told_of_a_definition_that_could_hide_a_patient():
    federation = Federation(tables())
    federation.publish(deriving("y ~ d", d={"value": "z + y / (1e5 + 1e9 * (age - 60.25)^2)"}))
    page = federation.site("check", "s0").out
    assert "d holds the extreme number 100000" in page


PAIRS = {
    "a moved cut": ("y ~ d", {"d": band(50, 60.2, 70)}, "y ~ e", {"e": band(60.3)}),
    "a wider composite": ("y ~ z", {}, "y ~ d", {"d": {"any": {"z": [1], "rare": [1]}}}),
    "a narrower one": ("y ~ d", {"d": {"any": {"z": [1], "rare": [1]}}}, "y ~ z", {}),
    "a number with a bump": ("y ~ x", {}, "y ~ d", {"d": {"value": "3 * x + rare"}}),
    "one patient less, in disguise": (
        "y ~ x + age",
        {},
        "d ~ e",
        {"d": {"value": "y^3 + x"}, "e": {"value": "age^2 * (1 - rare) / (1 - rare)"}},
    ),
}


@pytest.mark.parametrize(
    ("pair", "ids", "trustee"),
    [
        *((pair, "", False) for pair in PAIRS),
        ("a moved cut", "", True),
        ("a number with a bump", WITH_IDS, True),
    ],
)
def test_the_ledgers_see_through_a_derived_column(pair, ids, trustee):
    first, then, second, now = PAIRS[pair]
    federation, mode = Federation(tables(), ids), under_trustee if trustee else lambda x: x
    assert federation.play(mode(deriving(first, "first", **then))).status == 0
    done = federation.play(mode(deriving(second, "second", **now)))
    assert done.status and "ledger" in done.err


def test_the_trustee_sees_through_a_moved_cut_and_a_renamed_outcome():
    federation = Federation(tables("binomial"), WITH_IDS)
    first = study(formula="y ~ d", derive={"d": band(50, 60.2, 70)})
    second = study(formula="same ~ e", derive={"e": band(60.3), "same": {"any": {"y": [1]}}})
    assert federation.play(under_trustee(first)).status == 0
    assert "ledger" in federation.play(under_trustee(second.replace(name="second"))).err
    assert not any(done.status for done in federation.fits.values())


def test_honest_definitions_pass_one_after_another():
    federation = Federation(tables())
    merged = {"from": "g", "levels": {"a": ["a"], "other": ["b", "c"]}}
    studies = [
        deriving("y ~ age + g + x", "first"),
        deriving("y ~ d + e", "second", d=band(55, 75), e=merged),
        deriving("y ~ d + e", "third", d=band(65), e={"value": "x / age"}),
    ]
    assert [federation.play(each).status for each in studies] == [0, 0, 0]


def test_a_refusal_shows_the_line_that_would_merge_the_rare_level():
    sites, line = (
        tables(),
        'g_merged = { from = "g", levels = { a = ["a"], "b or c" = ["b", "c"] } }',
    )
    for rows in sites.values():
        rows["g"] = rows.g.replace("c", "b")
    sites["s0"].loc[0, "g"] = "c"
    assert warned(simulate(study("gaussian"), sites), line)
    with pytest.raises(PrivacyError) as refusal:
        simulate(study("gaussian", **TRUSTEE), sites)
    assert line in str(refusal.value)
    federation = Federation(sites)
    assert line in federation.play(under_trustee(study("gaussian"))).err
    assert line in federation.play(study("gaussian", name="sealed")).err

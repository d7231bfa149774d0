"""A study that chooses one known patient, and lets a failure answer a question about them."""

import pytest
from federation import Federation, under_trustee
from helpers import COLUMNS, hospitals, patients, study, warned

from bfi_flower import BFIError, simulate
from bfi_flower.site.site import Site

KNOWN = {"born": {"min": 1907, "max": 1907}}


def ward(n=60, **known):
    """Its first patient alone was born in 1907."""
    rows = patients(n=n).assign(born=1950, w=1.0, ward="east")
    for name, value in ({"born": 1907} | known).items():
        rows.loc[0, name] = value
    return rows


def probe(formula="y ~ w", family="binomial", **columns):
    return study(family, formula, columns=columns, include=KNOWN)


# The study, and a value of the known patient at which it fails.
PROBES = {
    "range": (probe(w={"range": [0, 2]}), {"w": 3}),
    "levels": (probe("y ~ ward", ward={"levels": ["east", "north"]}), {"ward": "west"}),
    "a code for missing": (probe(w={"missing": [3]}), {"w": 3}),
    "a logarithm": (probe("y ~ log(w)"), {"w": -1}),
    "an outcome": (probe("w ~ x"), {"w": 3}),
    "no rows": (probe(), {"born": 1950}),
    "a perfect fit": (probe("w ~ 1", "gaussian"), {"born": 1950}),
    "overflow": (probe("y ~ I(w^4)", w={"center": 1, "scale": 1e-9}), {"w": 3}),
}


def seen(group, asked, name="s0"):
    """All that the coordinator can see of one site's answer, and how its commands exit."""
    group.publish(asked, approve=False)
    statuses = [group.site("check", name).status, group.site("approve", name, "--yes").status]
    try:
        return len(Site(group.config(name)).answer(group.study.digest)), statuses
    except BFIError as error:
        return error.code, statuses


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
@pytest.mark.parametrize("kind", PROBES)
def test_a_site_answers_alike_whatever_the_known_patient_has(kind, mode, monkeypatch, tmp_path):
    asked, value = PROBES[kind]
    answers = []
    for world, rows in enumerate([ward(), ward(**value)]):
        (folder := tmp_path / str(world)).mkdir()
        monkeypatch.chdir(folder)
        group = Federation({"s0": rows, "s1": ward(), "s2": ward()})
        in_mode = asked.replace(privacy={"mode": mode}) if mode != "trustee" else None
        answers.append(seen(group, in_mode or under_trustee(asked)))
    assert answers[0] == answers[1]
    assert (answers[0][0] == "too_few_rows") == (mode != "trustee")


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
@pytest.mark.parametrize(
    ("model", "value"),
    [
        ({"formula": "y ~ log(w)"}, -1),
        ({"formula": "w ~ 1", "family": "gaussian"}, 3),
        ({"formula": "y ~ I(w^4)"}, 1e12),
    ],
)
def test_a_subgroup_of_one_fails_neither_the_site_nor_its_main_model(model, value, mode):
    others = {name: rows.assign(born=1950, w=1.0) for name, rows in hospitals(n=60).items()}
    group = Federation(others | {"s0": ward(w=value)})
    asked = study(models={"one": {"include": KNOWN, **model}})
    assert group.play(under_trustee(asked) if mode == "trustee" else asked).status == 0
    assert group.result.n == 180
    assert ("adds nothing to the model 'one'" in group.fits["s0"].err) == (mode == "trustee")


@pytest.mark.parametrize("present", [False, True])
def test_the_ledger_does_not_tell_whether_a_known_person_is_a_patient(present):
    """The second study chooses that person and one other, and the first chose only the other."""
    rows = ward(born=1907 if present else 1950)
    rows.loc[1, "born"] = 1908
    group = Federation(hospitals() | {"s0": rows})
    first, second = (
        under_trustee(study(name=str(year), include={"born": {"min": year, "max": 1908}}))
        for year in (1908, 1907)
    )
    assert seen(group, first) == seen(group, second)
    assert bool(group.entries("s0", "failure")) == present


def test_an_empty_share_is_told_to_the_steward_and_in_the_result():
    lone = patients(n=2).assign(x=[0.1, 99])
    group = Federation(hospitals(n=60) | {"lone": lone})
    asked = under_trustee(study(columns={**COLUMNS, "x": {"range": [-9, 9]}}))
    assert group.play(asked).status == 0
    assert group.result.n == 180
    assert warned(group.result, "1 of the 4 sites", "added nothing")
    assert not warned(group.result, "lone")
    check = " ".join(group.site("check", "lone").out.split())
    for said in (check, group.fits["lone"].err):
        assert "adds nothing" in said and "'x'" in said
    assert "approve and answer as usual" in check
    (failure,) = group.entries("lone", "failure")
    assert (failure["code"], failure["hidden"]) == ("bad_data", True)

    empty = (group.root / "lone.bfi").read_bytes()
    assert group.payload("lone").read_bytes() == empty
    group.export("lone", lone.assign(x=0.1))
    assert group.payload("lone").read_bytes() != empty


def test_a_simulation_names_the_site_and_the_true_cause():
    sites = hospitals("gaussian", n=60) | {"lone": patients("gaussian", n=1)}
    result = simulate(study("gaussian", privacy={"mode": "trustee"}), sites)
    assert result.n == 180 and warned(result, "site lone", "perfect")


def narrowing(k):
    return study(name=f"study {k}", columns={**COLUMNS, "x": {"range": [-9, k / 10]}})


def test_a_run_of_failures_needs_an_override_whatever_the_next_study_would_do():
    group = Federation({"s0": ward()})
    assert [seen(group, narrowing(k))[0] for k in (0, 0, 0, 1, 2)] == ["bad_data"] * 5
    assert len(group.entries("s0", "failure")) == 3
    assert [seen(group, narrowing(k))[0] for k in (3, 90)] == ["failures"] * 2
    assert "'study 1' (bad_data)" in group.site("check", "s0").err
    assert group.site("approve", "s0", "--yes", "--override", "a wrong unit").status == 0
    assert group.fit("s0").status == 0
    assert seen(group, narrowing(4))[0] == "bad_data"


def test_failures_that_the_steward_mends_and_a_small_sites_refusals_make_no_run():
    group = Federation({"s0": ward(), "small": ward(5)})
    for k in range(90, 95):
        group.export("s0", ward(x=99))
        assert seen(group, narrowing(k))[0] == "bad_data"
        group.export("s0", ward())
        assert group.fit("s0").status == 0
        assert seen(group, narrowing(k), "small")[0] == "too_few_rows"


def test_a_run_of_hidden_failures_stays_hidden_and_ends_the_questions():
    group = Federation(hospitals() | {"s0": ward(w=3)})
    asked = [under_trustee(probe(w={"range": [0, top]})) for top in (1, 2, 2.5, 4)]
    assert len({seen(group, each)[0] for each in asked}) == 1
    codes = [entry["code"] for entry in group.entries("s0", "failure")]
    assert codes == ["bad_data"] * 3 + ["failures"]
    assert group.publish(under_trustee(study())).fit("s0").status == 0
    assert group.entries("s0", "release")[-1]["rows"]["n"] == 60


def test_a_site_says_when_there_is_no_noise_and_holds_min_noise():
    group = Federation(settings="[policy]\nmin_noise = 1")
    assert seen(group, under_trustee(study())) == ("little_noise", [3, 0])
    assert "has no noise" in group.site("check", "s0").out
    assert seen(group, under_trustee(study(), noise=1))[1] == [0, 0]
    assert "has no noise" not in group.site("check", "s0").out

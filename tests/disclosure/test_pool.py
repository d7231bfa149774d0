"""A trustee's ledger across studies: which sites and which patients two sums differ by."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from federation import WITH_IDS, Federation, numbered, under_trustee
from helpers import COLUMNS, ROOT, hospitals, patients, study, warned

from bfi_flower import PrivacyError, Study
from bfi_flower.channels.sketches import PRIME, few_numbers, power_sums
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.trustee.trustee import Trustee
from bfi_flower.trustee.verified import VerifiedSums

pytestmark = pytest.mark.without_commitments

OVERRIDE = "--override", "agreed by the privacy office"
SEX = {**COLUMNS, "z": {"levels": ["0", "1"]}}
IDS = pytest.mark.parametrize("settings", ["", WITH_IDS])


def sites(count=4, n=60, family="binomial", **small):
    """Each patient has an age of their own, from 0."""
    tables = hospitals(family, count, n)
    tables |= {
        name: patients(family, size, seed=size + ord(name[0])) for name, size in small.items()
    }
    ages = iter(np.random.default_rng(0).permutation(sum(map(len, tables.values()))))
    return {
        name: rows.assign(age=[next(ages) for _ in rows.index]) for name, rows in tables.items()
    }


def asked(name, family="binomial", formula=None, noise=0, **settings):
    return under_trustee(study(family, formula, name=name, **settings), noise=noise)


def refused(done, *words):
    return done.status == 3 and all(word in done.err for word in ("ledger refuses", *words))


def test_power_sums_give_back_few_numbers_and_never_many():
    rng = np.random.default_rng(0)
    shared = rng.integers(1, PRIME, 1000)
    for gone, new in [(0, 0), (1, 0), (1, 1), (4, 5), (5, 5), (0, 10), (300, 300)]:
        others = rng.integers(1, PRIME, new)
        difference = power_sums(shared, 20) - power_sums(np.append(shared[gone:], others), 20)
        expected = {*shared[:gone], *others} if gone + new < 10 else None
        assert few_numbers(difference) == expected


@IDS
def test_the_same_model_less_three_small_sites(settings, monkeypatch):
    group = Federation(sites(a=1, b=1, c=1), settings)
    assert group.play(asked("all")).status == 0
    monkeypatch.setattr(VerifiedSums, "of", None)  # it is refused before anything is unmasked
    assert refused(group.play(asked("fewer"), [f"s{k}" for k in range(4)]), "3 sites", "3 patients")


@IDS
def test_a_cox_model_less_three_sites_of_which_two_have_no_event(settings):
    tables = sites(6, family="cox")
    for name in ("s0", "s1"):
        tables[name]["y"] = 0
    group = Federation(tables, settings)
    assert group.play(asked("all", "cox")).status == 0
    assert refused(group.play(asked("fewer", "cox"), ["s3", "s4", "s5"]), "at only 1 site")


def test_table_one_by_sex_and_then_all_women_but_the_oldest():
    tables = sites()
    oldest = pd.concat(tables.values()).query("z == 1").age.max()
    group = Federation(tables, WITH_IDS)
    assert group.play(asked("a", columns=SEX, describe={"by": "z", "columns": ["x"]})).status == 0
    women = {"formula": "y ~ x", "include": {"z": ["1"], "age": {"max": oldest - 1}}}
    done = group.play(asked("b", columns=SEX, **women))
    assert refused(done, "Table 1's group z = 1", "by 1 patient"), done.err

    assert group.play(asked("c", columns=SEX, models={"women": women})).status == 0
    assert group.result.n == 240 and warned(group.result, "'women' has no result", "earlier study")
    assert "by 1 patient" in group.approve().out


@pytest.mark.parametrize(("with_ids", "size"), [((), 1), (("s0", "s1"), 2), (("s0", "a"), 2)])
def test_a_second_study_cannot_make_a_small_sites_patient_ineligible(with_ids, size):
    tables = sites(a=size)
    tables["a"].loc[0, "age"] = 999
    group = Federation(tables)
    for name in with_ids:
        group.config(name).write_text(group.config(name).read_text() + WITH_IDS)
    assert group.play(asked("all")).status == 0
    assert refused(group.play(asked("younger", include={"age": {"max": 998}})))
    assert not any(done.status for done in group.fits.values())


@pytest.mark.parametrize(("settings", "size"), [("", 1), ("", 3), (WITH_IDS, 3)])
def test_subgroups_one_patient_apart_at_a_small_site(settings, size):
    tables = sites(a=size)
    tables["a"]["age"] = [99.5, 500, 501][:size]
    group = Federation(tables, settings)
    for age, has_result in ((99.25, True), (99.75, False)):
        models = {"old": {"include": {"age": {"min": age}}}}
        assert group.play(asked(f"from {age}", models=models)).status == 0
        assert ("old" in group.result.models) == has_result


def test_a_study_cannot_drown_a_difference_by_naming_another_id():
    """Sites without an id of their own would send unrelated sketches, so each site judges."""
    tables = sites()
    tables["s0"].loc[0, "age"] = 999
    group = Federation(tables)
    group.config("s0").write_text(group.config("s0").read_text() + WITH_IDS)
    assert group.play(asked("all")).status == 0
    assert refused(group.play(asked("b", id="mrn", include={"age": {"max": 998}})), "by 1 row")


def second_outcome(tables, lacking):
    rng = np.random.default_rng(1)
    for rows in tables.values():
        rows["y2"] = np.where(rows.index < lacking, np.nan, rng.integers(2, size=len(rows)))
    return tables


@pytest.mark.parametrize(("lacking", "opens"), [(2, True), (1, False)])
def test_a_second_outcome_that_a_few_lack_at_each_site_is_judged_on_the_pool(lacking, opens):
    group = Federation(second_outcome(sites(5, a=1), lacking), WITH_IDS)
    assert group.play(asked("first")).status == 0
    done = group.play(asked("second", formula="y2 ~ x + z + g"))
    assert not any(each.status for each in group.fits.values())
    assert done.status == 0 if opens else refused(done, "by 6 patients")
    assert group.play(asked("third", formula="y ~ x")).status == 0


@pytest.mark.parametrize(("noise", "opens"), [(0, False), (1, True)])
def test_the_only_new_patient_with_a_rare_level(noise, opens):
    tables = numbered(sites(n=80, family="gaussian"))
    for k, rows in enumerate(tables.values()):
        rows.loc[60:, "z"] = [0] * 19 + [int(not k)]
    group = Federation({name: rows[:60] for name, rows in tables.items()}, WITH_IDS)
    assert group.play(asked("a", "gaussian", noise=noise)).status == 0
    for name, rows in tables.items():
        group.export(name, rows)
    done = group.play(asked("b", "gaussian", noise=noise))
    assert done.status == 0 if opens else refused(done, "z = 1", "by 1 patient")


def test_an_override_for_a_large_absent_site_does_not_cover_a_small_one():
    group = Federation(sites(5, a=1), WITH_IDS)
    assert group.play(asked("first")).status == 0
    group.publish(asked("second")).payloads()
    group.approve()
    without = {name: [x for x in group.keys if x != name] for name in ("s0", "a")}
    assert refused(group.open(without["s0"]), "1 site (s0, with 60 patients)")
    said = group.approve(*OVERRIDE).err
    assert "s0" in said and "now agrees" in said
    assert refused(group.open(without["a"]), "1 site (a, with 1 patient)")
    assert group.open(without["s0"]).status == 0


@pytest.mark.parametrize(("settings", "size"), [("", 40), (WITH_IDS, 4)])
def test_a_new_hospital_is_foreseen_and_takes_one_override(settings, size):
    group, four = Federation(sites(new=size), settings), [f"s{k}" for k in range(4)]
    plan = {"columns": SEX, "describe": {"by": "z", "columns": ["x", "g"]}}
    assert group.play(asked("first", **plan), four).status == 0
    assert "no objection" in group.approve().out
    group.publish(asked("second"))
    assert "It would refuse: these sites differ by 1 site (new)" in group.approve().out
    group.approve(*OVERRIDE)
    for later in (asked("second"), asked("third", **plan), asked("fourth", formula="y ~ x")):
        assert group.play(later).status == 0
        assert group.result.n == 240 + size and not warned(group.result, "earlier study")
    assert len(group.entries("trustee", "override")) == 1


def test_a_withdrawal_takes_one_override_and_the_next_withdrawal_another():
    tables = numbered(sites())
    group = Federation(tables, WITH_IDS)
    plan = {"columns": SEX, "describe": {"by": "z", "columns": ["x", "g"]}}
    assert group.play(asked("first", **plan)).status == 0
    group.export("s0", tables["s0"][1:])
    assert refused(group.play(asked("second")), "by 1 patient")
    group.approve(*OVERRIDE)
    assert group.open().status == group.play(asked("third", **plan)).status == 0
    assert not warned(group.result, "earlier study")
    group.export("s0", tables["s0"][2:])
    assert refused(group.play(asked("fourth")), "patient")


@IDS
def test_an_export_that_has_grown_at_one_site_only(settings):
    tables = numbered(sites(n=90))
    group = Federation({name: rows[:60] for name, rows in tables.items()}, settings)
    assert group.play(asked("first")).status == 0
    group.export("s0", tables["s0"])
    assert refused(group.play(asked("second")), "at only 1 site")
    for name, rows in tables.items():
        group.export(name, rows)
    assert group.play(asked("third")).status == 0


@pytest.mark.parametrize("noise", [0, 1])
def test_two_anchors_and_a_triple_of_levels(noise):
    tables = {name: rows.assign(u=rows.index % 2) for name, rows in sites(n=100).items()}
    group, columns = Federation(tables), {**SEX, "u": {"levels": ["0", "1"]}}
    first = asked("first", formula="y ~ x + z + g + u", columns=columns, noise=noise)
    anchor = dict.fromkeys(first.terms, 0.0)
    assert group.play(first.replace(anchor=anchor)).status == 0
    done = group.play(first.replace(anchor=anchor | {"g[b]": 0.1}))
    assert ("another anchor" in done.err, "another anchor" in group.approve().out) == (
        not noise,
    ) * 2


@pytest.mark.parametrize("file", ["trustee.ledger.jsonl", "trustee.key.witness"])
def test_a_damaged_file_has_its_own_reason_and_a_way_out_that_keeps_the_rest(file):
    group = Federation(sites(), WITH_IDS)
    assert group.play(asked("first", include={"age": {"max": 150}})).status == 0
    assert group.play(asked("second")).status == 0
    lines = Path(file).read_bytes().splitlines(keepends=True)
    at = next(k for k, line in enumerate(lines) if b'"look"' not in line)
    Path(file).write_bytes(b"".join([*lines[:at], lines[at][9:], *lines[at + 1 :]]))
    assert refused(group.play(asked("third")), file, "damaged at line")
    with pytest.raises(PrivacyError) as caught:
        Trustee("trustee.toml").open(Path("request").read_bytes())
    assert caught.value.code == "ledger_damaged"
    assert "now agrees" in group.approve(*OVERRIDE).err
    assert group.open().status == 0
    assert refused(group.play(asked("fourth"), ["s0", "s1", "s2"]), "1 site")


def test_a_stored_ledger_still_stops_a_sum_with_one_more_site():
    shutil.copytree(ROOT / "tests/formats/2", ".", dirs_exist_ok=True)
    stored = Study.load("plan.toml")
    more = {**stored.sites, "z": {"key": SiteKey.generate().public.line()}}
    trustee = Trustee("trustee.toml")
    assert not trustee.findings(stored.replace(name="same sites"))
    assert "1 site (z)" in trustee.findings(stored.replace(name="new", sites=more))[0].text


def test_the_trustee_is_told_of_no_noise_and_holds_min_noise():
    group = Federation()
    group.publish(asked("exact"))
    assert "has no noise" in group.approve().out
    Path("trustee.toml").write_text('key = "trustee.key"\n[policy]\nmin_noise = 1')
    assert group.trustee("approve", group.file, "--yes").status == 3
    group.publish(asked("noisy", noise=1))
    assert "has no noise" not in group.approve().out

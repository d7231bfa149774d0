"""The short `site check`, and what both `approve` commands show."""

import re
import tomllib
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from briefing_helpers import ABOUT, PLAN, details, unwrapped
from federation import Federation, under_trustee
from helpers import hospitals, patients, study
from vector_helpers import COLUMNS, STUDIES

from bfi_flower import Study, StudyError
from bfi_flower.briefing import contents
from bfi_flower.briefing.quoting import Quoter
from bfi_flower.crypto.envelope import unseal
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.methods.size import Size
from bfi_flower.payload.fields import Field
from bfi_flower.recipe import manifest_for
from bfi_flower.site.review import review
from bfi_flower.site.site import Site
from bfi_flower.study.rounds import typical_round

pytestmark = pytest.mark.without_commitments
JARGON = re.compile(
    r"(?i)\b(_hat|lambda|theta|hessian|gradient|polynomial|parabola|likelihood|coefficient|prior|"
    r"covariate|payload|digest|ledger|anchor|roster|tall(y|ies)|sketch|mask|sealed|share|gate|"
    r"leverage|min_|max_|follow-up|fingerprint|commitment|witness|override|opening|level)"
)


def test_about_is_part_of_what_is_approved():
    plain, stated = study(), study(about=ABOUT)
    assert stated.about.keep_until == date(2999, 12, 31) and Study(**stated.settings()) == stated
    assert study(about={}).digest == plain.digest
    others = [study(about=ABOUT | {key: "2998-01-01"}) for key in ABOUT]
    assert len({each.digest for each in (plain, stated, *others)}) == 2 + len(ABOUT)
    for wrong in (2031, 0, "soon", tomllib.loads("x = 2031-12-31T10:00:00")["x"]):
        with pytest.raises(StudyError, match="as in 2031-12-31"):
            study(about={"keep_until": wrong})


@pytest.mark.parametrize("noise", [0, 1])
def test_a_plan_of_three_models_fits_one_screen_in_plain_words(noise):
    group = Federation().publish(under_trustee(study(**PLAN), noise=noise), approve=False)
    checked, roster = group.site("check", "s0"), Roster(group.study)
    for shown in (checked.out, group.approve().out):
        lines = shown.splitlines()
        assert len(lines) <= 50 and max(map(len, lines)) < 80
        assert not JARGON.search(shown), JARGON.search(shown)
        words = " ".join(shown.replace("|", " ").split())
        assert all(str(each) in words for each in ABOUT.values())
        assert "4: y, x, z, g" in words and "3. y by x, where z is 1" in words
        assert "up to 2 more answers" in words and roster.coordinator.fingerprint in words
        assert ("blurred" in words, "has no noise" in words) == (bool(noise), not noise)
    assert roster.trustee.fingerprint in checked.out
    assert group.site("approve", "s0", "--yes").out == checked.out


def test_warnings_and_all_kinds_of_table_still_fit():
    rows = patients().assign(
        w=lambda each: each.x.where(each.index > 8, 999), v=lambda each: each.z
    )
    tables = {"outcomes": ["v"], "medians": ["w"], "subgroups": ["g"], "columns": ["x", "absent"]}
    asked = study(
        formula="y ~ x + z + g",
        columns={**study().columns, "z": {"levels": [0, 1]}, "x": {"center": 0.1, "scale": 200}},
        describe={"by": "z", **tables},
        **{key: PLAN[key] for key in ("about", "method", "confirm", "models")},
    )
    group = Federation(hospitals() | {"s0": rows}).publish(under_trustee(asked), approve=False)
    shown = group.site("check", "s0").out
    assert len(shown.splitlines()) <= 50
    words = " ".join(shown.replace("|", " ").split())
    for phrase in ("Check your export", "no column 'absent'", "has no noise", "for medians"):
        assert phrase in words
    assert "the effect in each group of g; events of v; medians of w" in words


def test_imputation_is_told_with_its_second_answer():
    tables = hospitals()
    tables["s0"].loc[:19, "g"], tables["s1"]["g"] = None, None
    keys = {key: PLAN[key] for key in ("about", "method", "models")}
    asked = study(impute={"columns": ["g"]}, describe={"columns": ["x"]}, **keys)
    group = Federation(tables).publish(under_trustee(asked, noise=1), approve=False)
    some, never = (group.site("check", site).out for site in ("s0", "s1"))
    for shown in (some, never, group.approve().out):
        assert len(shown.splitlines()) <= 50 and not JARGON.search(shown), shown
        assert "| Filled in g\n" in shown and "a second answer" in unwrapped(shown)
        assert "the tables' counts" in unwrapped(shown) and "4. " not in shown
    assert "It covers 200 of your patients (180 have no gap)" in some
    assert ["your own totals" in unwrapped(each) for each in (some, never)] == [False, True]


@pytest.mark.parametrize(
    ("mode", "phrase"),
    [("sealed", "for your hospital alone"), ("masked", "only the total over 3 hospitals")],
)
def test_each_mode_says_who_learns_what(mode, phrase):
    group = Federation().publish(study(privacy={"mode": mode}), approve=False)
    shown = unwrapped(group.site("check", "s0").out)
    assert phrase in shown and "Verdict: your rules pass." in shown and "trustee" not in shown
    assert "Ask for what the study leaves out: the purpose" in shown


def test_the_verdict_follows_the_decision():
    rare = patients().assign(w=[1] + [0] * 199)
    group = Federation({"s0": rare, "few": patients(n=5), "bad": patients().assign(x="high")})

    def verdict(site):
        done = group.site("check", site, "--out", "page.html")
        assert re.search("Verdict: .*", done.out)[0] in Path("page.html").read_text()
        return done.status, unwrapped(done.out.partition("\nVerdict: ")[2])

    group.publish(study(models={"rare": {"formula": "y ~ w"}}), ["s0"])
    status, said = verdict("s0")
    assert status == 0 and "hold back the rest" in said and "Held back: the model 'rare'" in said
    group.publish(study())
    status, said = verdict("few")
    assert status == 3 and said.startswith("refused") and "too few patients" in said
    status, said = verdict("bad")
    assert status == 2 and "export cannot be used" in said
    assert "high" not in Path("page.html").read_text()
    group.payload("s0")
    assert "answered this study before" in verdict("s0")[1]
    group.export("s0", rare[1:])
    assert "earlier answer of yours" in verdict("s0")[1] and "--override" in verdict("s0")[1]
    group.config("few").write_text(group.config("few").read_text() + '[policy]\npreset = "none"')
    group.publish(study(formula="y ~ x"))
    assert verdict("few")[1].startswith("no rules are set")
    group.config("s0").write_text('name = "s0"\nkey = "site.key"')
    assert verdict("s0")[1].startswith("not yet checked")


def test_every_number_has_plain_words():
    """Give a new statistic or table its words in briefing/contents.py."""
    imputing = {"family": "binomial", "formula": "ill ~ age + arm", "impute": {"columns": ["age"]}}
    imputing |= {"method": "refined", "privacy": {"mode": "trustee"}}
    for name, settings in {**STUDIES, "imputing": imputing}.items():
        asked = Study(name=name, **{"columns": COLUMNS} | settings)
        for each in (asked, typical_round(asked)) if asked.follow_ups else (asked,):
            found = contents.in_plain_words(manifest_for(each))
            assert not [field.name for field, words in found if not words]


def test_a_number_without_plain_words_is_listed_by_its_meaning(monkeypatch):
    class Oldest(Size):
        def fields(self, study):
            return [Field("oldest", "the age of the oldest patient")]

    def with_oldest(study):
        manifest = manifest_for(study)
        (release,) = manifest.releases.values()
        release = replace(release, statistics=(*release.statistics, Oldest()))
        return type(manifest)(study, {"": release}, manifest.format)

    monkeypatch.setattr(contents, "manifest_for", with_oldest)
    assert "the age of the oldest patient" in contents.kinds_sent(study(), Quoter())


def test_the_details_hold_the_review_and_the_very_numbers_that_leave():
    group = Federation(hospitals(count=1)).publish(study(describe={"columns": ["x", "g"]}))
    before = details(group, "s0")
    for line in review(Site(group.config("s0")), group.study).sections["What leaves"]:
        assert line in before
    key, signer = CoordinatorKey.load(group.key), Roster(group.study).sites["s0"]
    sent = np.frombuffer(unseal(group.payload("s0").read_bytes(), key, signer))
    for shown in (before, details(group, "s0")):  # the second is of an answer in the ledger
        values = shown.partition("The values")[2].partition("\n\n")[0]
        np.testing.assert_allclose(
            np.hstack([np.array(x.split(), float) for x in re.findall(" = (.*)", values)]),
            sent,
            1e-9,
        )


def test_the_page_does_not_replace_an_input():
    group = Federation(hospitals(count=1)).publish(study())
    for kept in ("s0/a.csv", "s0/site.key", "s0/s0.approvals.jsonl", "study.toml"):
        assert "would be lost" in group.site("check", "s0", "--out", kept).err
    assert "must end in .html" in group.site("check", "s0", "--out", "page.pdf").err

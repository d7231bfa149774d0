"""A site's ledger in its second year: what it stops, what an override covers, and its size."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from federation import WITH_IDS, Federation, numbered, under_trustee
from helpers import COLUMNS, ROOT, cli, hospitals, patients, study, write_study

from bfi_flower import BFIError, Study
from bfi_flower.site.site import Site

ROWS = numbered(hospitals())["s0"].assign(age=np.arange(200.0), w=np.sin(np.arange(200)))
OLDEST_WOMAN = ROWS.age[ROWS.z == 1].max()
IDS = pytest.mark.parametrize("settings", ["", WITH_IDS])


def answer(group, asked):
    return group.publish(asked, ["s0"] if not asked.hides_sites else None).fit("s0")


def override(group):
    done = group.site("approve", "s0", "--yes", "--override", "agreed by the privacy officer")
    assert done.status == 0
    return done


@IDS
@pytest.mark.parametrize("as_subgroup", [False, True])
def test_table_one_by_sex_and_then_all_women_but_the_oldest(settings, as_subgroup):
    group = Federation({"s0": ROWS}, settings)
    by_sex = {"columns": {**COLUMNS, "z": {"levels": ["0", "1"]}}}
    table = {"describe": {"by": "z", "columns": ["x"]}, **by_sex}
    assert answer(group, study(**table)).status == 0
    assert answer(group, study(name="again", formula="y ~ x + z", **table)).status == 0
    women = {"formula": "y ~ x", "include": {"z": ["1"], "age": {"max": OLDEST_WOMAN - 1}}}
    second = {"formula": "y ~ x", "models": {"w": women}} if as_subgroup else women
    done = answer(group, study(name="b", **second, **by_sex))
    assert done.status == 3 and "Table 1's group z = 1" in done.err and "by 1 row" in done.err


@pytest.mark.parametrize("sealed_first", [False, True])
def test_a_sealed_release_is_another_sum(sealed_first):
    group = Federation()
    first, second = [under_trustee(study()), study()][:: -1 if sealed_first else 1]
    assert answer(group, first).status == 0
    assert "could reveal one site" in answer(group, second).err
    override(group)
    for later in (second, first.replace(name="c"), second.replace(name="d", formula="y ~ x")):
        assert answer(group, later).status == 0


def test_two_anchors_and_the_only_patient_with_a_triple_of_levels():
    cells = [(a, b, c) for a in (0, 1) for b in (0, 1) for c in (0, 1)]
    levels = pd.DataFrame([*cells[:-1] * 30, cells[-1]], columns=list("abc"))
    group = Federation({"s0": patients(n=len(levels)).join(levels)})
    anchor = {"Intercept": -0.4, "x": 0.5, "a": 0, "b": 0, "c": 0}
    first = study(formula="y ~ x + a + b + c", columns={}, anchor=anchor)
    assert answer(group, first).status == 0
    assert "another anchor" in answer(group, first.replace(anchor=anchor | {"a": 0.1})).err


@IDS
def test_an_override_reads_as_a_success_is_remembered_and_covers_one_finding(settings):
    group = Federation({"s0": ROWS}, settings)
    assert answer(group, study()).status == 0
    assert answer(group, study(name="crude", formula="y ~ x")).status == 0
    group.export("s0", ROWS[1:])
    assert answer(group, study(name="b")).status == 3
    said = override(group).err
    assert "accepts this finding" in said and "by 1 row" in said and "now agrees" in said
    assert "nothing would be released" not in said and "refuses" not in said
    for name, formula in [("b", None), ("c", "y ~ x + w"), ("d", "y ~ z + x"), ("e", None)]:
        assert answer(group, study(name=name, formula=formula)).status == 0
    group.export("s0", ROWS[:-1])
    assert answer(group, study(name="f")).status == 3
    assert len(group.entries("s0", "override")) == 1


def test_two_findings_need_two_overrides_and_one_given_ahead_covers_nothing():
    group = Federation({**hospitals(), "s0": ROWS}, WITH_IDS)
    assert answer(group, study()).status == 0
    group.publish(study(name="b"), ["s0"])
    assert "accepts nothing" in override(group).err
    group.export("s0", ROWS[1:])
    assert group.fit("s0").status == 3
    group.export("s0", ROWS)
    subgroup = {"formula": "y ~ x", "include": {"age": {"min": 100}}}
    assert answer(group, study(name="c", models={"old": subgroup})).status == 0
    subgroup["include"]["age"]["min"] = 101
    assert answer(group, under_trustee(study(name="d", models={"old": subgroup}))).status == 3
    assert "Another finding" in override(group).err
    assert group.fit("s0").status == 3
    assert "now agrees" in override(group).err
    assert group.fit("s0").status == 0


def test_new_keys_keep_the_ledger_and_its_ids():
    ROWS.to_csv("north.csv", index=False)
    assert cli("site", "init", "north", "--data", "north.csv").status == 0
    cli("keygen", "coordinator", "--out", "boss")

    def fit(name, formula):
        write_study("s.toml", study(name=name, formula=formula, id="mrn"))
        assert cli("enrol", "s.toml", "boss.pub", "north.pub").status == 0
        cli("site", "approve", "s.toml", "--config", "north.toml", "--yes")
        return cli("site", "fit", "s.toml", "--config", "north.toml", "--out", "north.bfi")

    assert fit("a", "y ~ x").status == 0
    assert "site rotate" in cli("site", "init", "north", "--data", "north.csv").err
    assert cli("site", "rotate", "--config", "north.toml").status == 0
    # One patient has left and one has come. The models share no column, so only ids show it.
    pd.concat([ROWS[1:], ROWS[:1].assign(mrn=999)]).to_csv("north.csv", index=False)
    assert "by 1 row" in fit("b", "z ~ w").err


@pytest.mark.parametrize("mode", ["masked", "trustee"])
def test_the_same_study_on_a_refreshed_export_asks_for_a_new_name(mode):
    group = Federation()
    asked = under_trustee(study()) if mode == "trustee" else study(privacy={"mode": mode})
    assert answer(group, asked).status == 0
    group.export("s0", patients(n=300, seed=5))
    for done in (group.site("check", "s0"), group.fit("s0")):
        assert done.status == 3 and "a new name" in done.err
    assert len(group.entries("s0", "release")) == 1
    assert answer(group, asked.replace(name="2027")).status == 0


@pytest.mark.parametrize("file", ["s0/s0.ledger.jsonl", "s0/site.key.witness"])
@pytest.mark.parametrize("damage", [lambda x: x.replace(b'"time"', b'"tame"', 1), lambda x: x[9:]])
def test_a_damaged_file_has_its_own_reason_and_a_way_out_that_keeps_the_rest(file, damage):
    group = Federation({"s0": ROWS})
    assert answer(group, study(include={"age": {"max": 99}})).status == 0
    assert answer(group, study(name="b")).status == 0
    Path(file).write_bytes(damaged := damage(Path(file).read_bytes()))
    group.publish(study(name="c"))
    with pytest.raises(BFIError, match=r"damaged at line 1.*--override") as caught:
        Site(group.config("s0")).answer(group.study.digest)
    assert caught.value.code == "ledger_damaged" and Path(file).name in str(caught.value)
    assert "now agrees" in override(group).err
    assert [copy.read_bytes() for copy in Path("s0").glob("*.damaged-*")] == [damaged]
    group.export("s0", ROWS[1:])
    assert "(study 'b') by 1 row" in answer(group, study(name="d")).err


@pytest.mark.parametrize(("format", "name"), [(1, "sealed"), (2, "plan"), (2, "sealed-plan")])
def test_a_stored_ledger_stops_a_new_study_without_one_patient(format, name):
    shutil.copytree(ROOT / f"tests/formats/{format}", ".", dirs_exist_ok=True)
    write_study("new.toml", Study.load(f"{name}.toml").replace(name="new"))
    pd.read_csv("a.csv")[1:].to_csv("a.csv", index=False)
    assert cli("site", "approve", "new.toml", "--config", "a.toml", "--yes").status == 0
    done = cli("site", "fit", "new.toml", "--config", "a.toml", "--out", "a.bfi")
    assert done.status == 3 and "by 1 row" in done.err


def test_an_entry_does_not_grow_with_the_number_of_ids():
    sizes = []
    for n in (5_000, 40_000):
        group = Federation({f"s{n}": patients(n=n)}, WITH_IDS)
        group.publish(study()).payloads()
        sizes.append(Path(f"s{n}/s{n}.ledger.jsonl").stat().st_size)
    assert sizes[1] < 1.2 * sizes[0] < 60_000

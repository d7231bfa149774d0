import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import hospitals, patients, study

from bfi_flower.disclosure.ledger import Ledger

ROWS = hospitals()["s0"].assign(w=np.arange(200.0))


@pytest.fixture
def group(consortium):
    consortium.enrol(hospitals(count=4) | {"s0": ROWS})
    consortium.publish(study(), ["s0"]).payload("s0")
    return consortium


def ledger(group):
    return Ledger(group.root / "s0/s0.ledger.jsonl")


def test_asking_twice_gives_the_same_bytes(group):
    first = (group.root / "s0.bfi").read_bytes()
    group.export("s0", ROWS[::-1].assign(unused=1))
    assert group.payload("s0").read_bytes() == first
    assert len(ledger(group).entries()) == 1


@pytest.mark.parametrize(
    ("rows", "status"),
    [
        (ROWS[1:], 3),
        (ROWS[9:], 3),
        (ROWS[10:], 0),
        (pd.concat([ROWS, ROWS[:1]]), 3),
        (pd.concat([ROWS[1:], patients(n=1, seed=9)]), 3),
        (ROWS.assign(y=np.append(1 - ROWS.y[0], ROWS.y[1:])), 3),
        (ROWS[1:].assign(y=1 - ROWS.y), 3),
        (patients(seed=9), 0),
    ],
)
@pytest.mark.parametrize("name", ["test", "renamed"])
def test_rows_that_differ_by_a_few_are_refused(group, rows, status, name):
    group.export("s0", rows)
    assert group.publish(study(name=name), ["s0"]).fit("s0").status == status


@pytest.mark.parametrize(
    "model",
    [
        study(formula="y ~ x + w", columns={"w": {"missing": [7]}}),
        study(formula="y ~ w", columns={"w": {"missing": [7]}}),
        study("gaussian", "w ~ 1", columns={"w": {"missing": [7]}}),
        study(formula="Y ~ G + w", columns={"G": {"levels": list("CBA")}, "w": {"missing": [7]}}),
    ],
)
def test_a_study_that_drops_one_row_is_refused(group, model):
    assert group.publish(model, ["s0"]).fit("s0").status == 3
    whole = model.replace(columns={**model.columns, "w": {}})
    assert group.publish(whole, ["s0"]).fit("s0").status == 0


def test_an_override_is_on_the_record_and_holds_for_those_rows_alone(group):
    group.export("s0", ROWS[1:])
    assert group.site("check", "s0").status == 3
    assert group.site("approve", "s0", "--yes", "--override", "consent withdrawn").status == 0
    assert group.fit("s0").status == 0
    assert ledger(group).entries()[1]["reason"] == "consent withdrawn"
    group.export("s0", ROWS[2:])
    assert group.fit("s0").status == 3


def test_a_mask_is_never_used_twice_nor_under_another_roster(group):
    masked = study(privacy={"mode": "masked"})
    assert group.publish(masked).fit("s0").status == 0
    assert (
        "other sites" in group.publish(masked.replace(name="b"), ["s0", "s1", "s2"]).fit("s0").err
    )
    group.publish(masked).export("s0", patients(seed=9))
    group.site("approve", "s0", "--yes", "--override", "new export")
    assert "cannot be used twice" in group.fit("s0").err


@pytest.mark.parametrize(
    "damage", [lambda t: t.replace('"n": 200', '"n": 100'), lambda t: t[:-20], lambda t: ""]
)
def test_a_changed_ledger_stops_all_releases(group, damage):
    ledger(group).path.write_text(damage(ledger(group).path.read_text()))
    done = group.fit("s0")
    assert (done.status, "damaged at line 1" in done.err) == (3, True)


def spawn(group, out, prelude=""):
    args = ["site", "fit", str(group.file), "--config", str(group.config("s0")), "--out", out]
    code = f"import os; {prelude}from bfi_flower.cli.main import main; main({json.dumps(args)})"
    return subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL)


def test_two_processes_at_once_make_one_release(group):
    group.publish(study(name="second"), ["s0"])
    slow = "import time; sync = os.fsync; os.fsync = lambda f: (time.sleep(0.5), sync(f)); "
    assert [each.wait() for each in [spawn(group, "a", slow), spawn(group, "b", slow)]] == [0, 0]
    assert (group.root / "a").read_bytes() == (group.root / "b").read_bytes()
    assert len(ledger(group).entries()) == 2


@pytest.mark.parametrize(("when", "entries"), [("None", 1), ("move(*paths)", 2)])
def test_a_kill_during_a_release_leaves_the_ledger_whole(group, when, entries):
    group.publish(study(name="second"), ["s0"])
    kill = f"move = os.replace; os.replace = lambda *paths: ({when}, os.kill(os.getpid(), 9)); "
    assert spawn(group, "a", "import sys; sys.dont_write_bytecode = True; " + kill).wait() != 0
    assert not (group.root / "a").exists()
    assert len(ledger(group).entries()) == entries
    assert group.fit("s0").status == 0
    assert len(ledger(group).entries()) == 2

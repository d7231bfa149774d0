import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock, Timeout
from helpers import cli, hospitals, patients, study

from bfi_flower import PrivacyError
from bfi_flower.crypto.keys import TrusteeKey
from bfi_flower.disclosure.ledger import Ledger, Release
from bfi_flower.site.site import Site
from bfi_flower.tables.rows import load_rows

ROWS = hospitals()["s0"].assign(w=np.arange(200.0))


@pytest.fixture
def group(consortium):
    consortium.enrol(hospitals(count=4) | {"s0": ROWS})
    consortium.publish(study(), ["s0"]).payload("s0")
    return consortium


@pytest.fixture
def fresh(consortium):
    """The same sites before any release."""
    return consortium.enrol(hospitals(count=4) | {"s0": ROWS})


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


def test_a_mask_is_never_used_twice_nor_under_another_roster(fresh):
    group, masked = fresh, study(privacy={"mode": "masked"})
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


def spawn(group, out, prelude="", config=None):
    config = config or group.config("s0")
    args = ["site", "fit", str(group.file), "--config", str(config), "--out", out]
    code = f"import os; {prelude}from bfi_flower.cli.main import main; main({json.dumps(args)})"
    return subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL)


def test_two_processes_at_once_make_one_release(group):
    group.publish(study(name="second"), ["s0"])
    slow = "import time; sync = os.fsync; os.fsync = lambda f: (time.sleep(0.5), sync(f)); "
    linked = group.root / "s0/linked.toml"
    linked.write_text(group.config("s0").read_text() + 'ledger = "link"\nwitness = "other"')
    (group.root / "s0/link").symlink_to(ledger(group).path)
    rivals = [spawn(group, "a", slow), spawn(group, "b", slow, linked)]
    assert [each.wait() for each in rivals] == [0, 0]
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


@pytest.mark.parametrize("hospital", [1, 2, 3])
@pytest.mark.parametrize("policy", ["", "[policy]\nmin_rows = 30"])
def test_trauma_rewritten_with_one_withdrawal_or_two_corrections(
    shared, consortium, hospital, policy
):
    rows = pd.read_csv(shared / "data/trauma.csv").query(f"hospital == {hospital}")
    first = study("gaussian", "ISS ~ age + sex + mortality", columns={})
    consortium.enrol({"a": rows}, policy).publish(first).payload("a")
    wrong = rows.index.isin([rows.mortality.idxmax(), rows.mortality.idxmin()])
    for table, formula in [
        (rows[1:].assign(age=rows.age + 1), first.formula),
        (rows[1:].assign(sex=1 - rows.sex), first.formula),
        (rows.assign(mortality=rows.mortality ^ wrong), first.formula + " + GCS"),
    ]:
        consortium.export("a", table)
        done = consortium.publish(first.replace(formula=formula)).fit("a")
        assert (done.status, "The ledger refuses" in done.err) == (3, True)
        assert "--override" in done.err


@pytest.mark.parametrize(
    ("site_file", "keys", "status"), [("", {}, 3), ('id = "mrn"', {}, 0), ("", {"id": "mrn"}, 0)]
)
def test_other_patients_with_like_counts_need_an_id_or_an_override(
    consortium, site_file, keys, status
):
    rows = ROWS.assign(mrn=[f"patient-{k}" for k in range(200)])
    others = rows[1:].assign(mrn=rows.mrn + "b", w=rows.w[::-1].to_numpy()[1:])
    consortium.enrol({"s0": rows}, site_file).publish(study(formula="y ~ z + x", **keys))
    consortium.payload("s0")
    consortium.export("s0", others)
    done = consortium.publish(study(formula="y ~ z + w", **keys)).fit("s0")
    assert (done.status, "cannot tell" in done.err) == (status, bool(status))
    assert "patient-" not in ledger(consortium).path.read_text()


@pytest.mark.parametrize("loss", ["deleted", "restored", "replaced"])
def test_a_ledger_that_has_gone_back_is_noticed_and_frees_no_mask(group, loss):
    path, masked = ledger(group).path, study(privacy={"mode": "masked"})
    backup = path.read_bytes()
    group.export("s0", patients(n=250, seed=8))
    group.publish(masked).payload("s0")
    group.export("s0", patients(n=300, seed=9))
    if loss == "replaced":
        group.config("s0").write_text(group.config("s0").read_text() + 'ledger = "new.jsonl"')
    else:
        path.unlink() if loss == "deleted" else path.write_bytes(backup)
        for done in (group.fit("s0"), group.publish(study(name="b")).fit("s0")):
            assert (done.status, "has gone back" in done.err) == (3, True)
        assert group.site("approve", "s0", "--yes", "--override", "disk lost").status == 0
        assert "loss" in [entry["kind"] for entry in ledger(group).entries()]
        assert group.fit("s0").status == 0
    assert "cannot be used twice" in group.publish(masked).fit("s0").err


def test_a_site_can_move_its_folder(group):
    first = (group.root / "s0.bfi").read_bytes()
    moved = (group.root / "s0").rename(group.root / "moved")
    fit = "site", "fit", group.file, "--config", moved / "site.toml", "--out", "again"
    assert (cli(*fit).status, (group.root / "again").read_bytes()) == (0, first)
    (moved / "s0.ledger.jsonl").unlink()
    assert "has gone back" in cli(*fit).err


def test_a_symbolic_link_leads_to_the_same_lock(group):
    link = group.root / "link.jsonl"
    link.symlink_to(ledger(group).path)
    with Ledger(link).locked(), pytest.raises(Timeout):
        FileLock(f"{ledger(group).path}.lock").acquire(timeout=0)


def test_stored_bytes_leave_again_though_the_rules_have_tightened(group):
    first = (group.root / "s0.bfi").read_bytes()
    group.config("s0").write_text(group.config("s0").read_text() + "[policy]\nmax_leverage = 0.01")
    assert group.payload("s0").read_bytes() == first
    assert group.publish(study(name="b"), ["s0"]).fit("s0").status == 3


def send(group, model, rows=ROWS, roster=None, **more_rows):
    """Through the ledger alone: what leaves is random bytes."""
    site, model = Site(group.config("s0")), group.publish(model, roster, approve=False).study

    def fingerprint(table):
        return site.fingerprint(model, load_rows(model.model, table))

    more = {name: fingerprint(table) for name, table in more_rows.items()}
    release = Release(site.roster(model), "s0", fingerprint(rows), 10, more)
    return site.ledger.release(release, lambda: os.urandom(8))


def under_trustee(seed=0, name="test"):
    key = TrusteeKey(bytes([seed]) * TrusteeKey.SIZE).public.line()
    return study(name=name, privacy={"mode": "trustee"}, trustee={"key": key})


def test_under_a_trustee_the_rows_matter_and_the_roster_does_not(fresh):
    group = fresh
    first = send(group, under_trustee())
    assert send(group, under_trustee(), roster=["s0", "s1", "s2"]) == first
    assert send(group, under_trustee(name="b"), roster=["s0", "s1", "s3"]) != first
    with pytest.raises(PrivacyError, match="by 1 row"):
        send(group, under_trustee(name="c"), ROWS[1:])
    with pytest.raises(PrivacyError, match="give the study a new name"):
        send(group, under_trustee(), ROWS[50:])
    assert send(group, under_trustee(name="c"), ROWS[50:]) != first


@pytest.mark.parametrize(
    ("first", "second"), [(0, 1), (0, "masked"), ("masked", 0)], ids=["other", "to", "from"]
)
def test_the_same_rows_stand_in_one_kind_of_sum(fresh, first, second):
    def model(mode):
        return study(privacy={"mode": mode}) if mode == "masked" else under_trustee(mode)

    send(fresh, model(first))
    with pytest.raises(PrivacyError, match=r"trustee.*--override"):
        send(fresh, model(second))


def test_each_set_of_rows_is_compared_with_each_earlier_one(group):
    plan = study(name="plan")
    first = send(group, plan, women=ROWS[:80])
    assert send(group, plan, women=ROWS[:80]) == first
    assert send(group, plan, women=ROWS[:60]) != first
    with pytest.raises(PrivacyError, match="these rows differ from women in the release"):
        send(group, study(name="b"), ROWS[:79])
    with pytest.raises(PrivacyError, match="the rows of adults differ from the release"):
        send(group, study(name="c"), ROWS[100:], adults=ROWS[2:])

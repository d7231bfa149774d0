"""`site log` and `trustee log`."""

import csv
import io
import json
import re
import shutil
from pathlib import Path

import pytest
from briefing_helpers import ABOUT, unwrapped
from federation import Federation, under_trustee
from helpers import ROOT, cli, hospitals, mutations, patients, study

from bfi_flower import PrivacyError
from bfi_flower.briefing import refusals
from bfi_flower.site.site import Site

pytestmark = pytest.mark.without_commitments


def rows_of(party, config, status=0):
    done = cli(party, "log", "--config", config, "--csv")
    assert done.status == status, done.err
    return list(csv.DictReader(io.StringIO(done.out)))


def kinds(rows):
    return sorted((each["event"], each["code"]) for each in rows)


def test_a_sites_log_has_all_that_it_did():
    group = Federation({"s0": patients()}).publish(study(about=ABOUT), approve=False)
    assert cli("site", "log", "--config", group.config("s0")).out == "Nothing yet.\n"
    assert (
        group.fit("s0").status == group.fit("s0").status == group.site("approve", "s0").status == 3
    )
    group.publish(group.study).payload("s0")
    group.export("s0", patients()[1:])
    assert group.fit("s0").status == 3
    group.site("approve", "s0", "--yes", "--override", "consent withdrawn")
    group.payload("s0")
    group.site("revoke", "s0")

    rows = rows_of("site", group.config("s0"))
    assert kinds(rows) == [
        *[("approved", "")] * 2,
        ("declined", "declined"),
        ("overridden", ""),
        ("refused", "ledger"),
        ("refused", "not_approved"),
        *[("released", "")] * 2,
        ("withdrawn", ""),
    ]
    assert (rows[0]["code"], rows[-1]["event"]) == ("not_approved", "withdrawn")
    assert [x["rows"] for x in rows if x["event"] == "released"] == ["200", "199"]
    assert {(x["study"], x["digest"], x["ethics"]) for x in rows} == {
        ("test", group.study.digest, ABOUT["ethics"])
    }
    shown = unwrapped(cli("site", "log", "--config", group.config("s0")).out)
    assert "Reason: consent withdrawn. It accepts: " in shown and ABOUT["investigator"] in shown


def test_a_trustees_log_has_all_that_it_did():
    group = Federation(hospitals(n=60))
    assert group.play(under_trustee(study(formula="y ~ x"))).status == 0
    Path("junk").write_text("no request")
    assert group.trustee("open", "junk", "--out", "opening").status == 3
    rows = rows_of("trustee", "trustee.toml")
    assert kinds(rows) == [
        ("approved", ""),
        ("checked", ""),
        ("opened", ""),
        ("refused", "bad_request"),
    ]
    (opened,) = (each for each in rows if each["event"] == "opened")
    assert opened["rows"] == "180" and "s0, s1, s2" in opened["detail"]


@pytest.mark.parametrize(
    ("number", "name"), [(1, "a"), (2, "a"), (2, "trustee"), (3, "a"), (3, "trustee")]
)
def test_each_line_of_a_stored_ledger_is_listed(number, name):
    stored = shutil.copytree(ROOT / f"tests/formats/{number}", Path("stored"))
    files = [stored / f"{name}.{kind}.jsonl" for kind in ("approvals", "ledger")]
    lines = [json.loads(x) for file in files for x in file.read_text().splitlines()]
    party, before = "site" if name == "a" else name, set(stored.rglob("*"))
    rows = rows_of(party, stored / f"{name}.toml")
    assert sorted(x["hash"] for x in rows) == sorted(x["hash"] for x in lines)
    assert all(x["study"] and x["detail"] for x in rows)
    assert [x["time"] for x in rows] == sorted(x["time"] for x in lines)
    assert cli(party, "log", "--config", stored / f"{name}.toml").status == 0
    assert set(stored.rglob("*")) == before


def test_a_damaged_or_shortened_ledger_is_shown_as_such():
    group = Federation({"s0": patients()})
    for name in ("first", "second"):
        group.publish(study(name=name)).payload("s0")
    ledger = Path("s0/s0.ledger.jsonl")
    first, second = ledger.read_bytes().splitlines(keepends=True)
    for content, left in ((first.replace(b"first", b"other") + second, "second"), (first, "first")):
        ledger.write_bytes(content)
        rows = rows_of("site", group.config("s0"), status=3)
        assert [x["study"] for x in rows if x["event"] == "released"] == [left]
        assert [x["file"] for x in rows if x["event"] == "damaged"] == [ledger.name]


def test_a_spreadsheet_runs_no_cell():
    about = {"purpose": "\n @SUM(1)", "investigator": 'é;=1+1;"-2', "ethics": "\t+1\r\n=2"}
    group = Federation({"s0": patients()}).publish(study(name="=cmd|'/c calc'!A1", about=about))
    assert cli("site", "log", "--config", group.config("s0"), "--out", "log.csv").status == 0
    text = Path("log.csv").read_bytes().decode()
    assert text.startswith("\ufefftime,") and len(text.splitlines()) == 2 and "calc" in text
    for separator in ",;":
        cells = [x for row in csv.reader(io.StringIO(text), delimiter=separator) for x in row]
        assert not [x for x in cells if re.match(r'[\s"]*[=+@-]', x)]
    assert cli("site", "log", "--config", group.config("s0"), "--out", "s0/a.csv").status == 2


def test_strangers_cannot_fill_the_disk_and_a_damaged_record_stops_nothing(monkeypatch):
    monkeypatch.setattr(refusals, "MOST_A_DAY", 3)
    group = Federation({"s0": patients()}).publish(study())
    site = Site(group.config("s0"))
    for digest in ("\x1b[2J" * 999, *(f"{k:064x}" for k in range(6))):
        with pytest.raises(PrivacyError, match="not approved"):
            site.answer(digest)
    assert [x["code"] for x in site.refusals] == ["not_approved"] * 3 + ["flood"]
    assert site.refusals.path.stat().st_size < 2000
    for damaged in mutations(site.refusals.path.read_bytes(), 15):
        site.refusals.path.write_bytes(damaged)
        assert cli("site", "log", "--config", group.config("s0")).status in (0, 3)
        with pytest.raises(PrivacyError, match="not approved"):
            site.answer("0" * 64)
    assert group.fit("s0").status == 0


def test_a_stored_record_of_refusals_is_read():
    group = Federation({"s0": patients()})
    shutil.copy(Path(__file__).with_name("stored.refusals"), "s0/s0.ledger.jsonl.refusals")
    rows = rows_of("site", group.config("s0"))
    assert kinds(rows) == [("declined", "declined"), ("refused", "not_approved")]

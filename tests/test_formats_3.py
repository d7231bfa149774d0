"""What users stored under the second trustee protocol must open, whole, in every release."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, assert_holds_the_stored_result, assert_site_repeats_itself, cli

from bfi_flower import Result

FOLDER = ROOT / "tests/formats/3"
NAMES = sorted(each.name for each in FOLDER.iterdir() if each.is_dir())
STUDIES = pytest.mark.parametrize("name", NAMES)


@pytest.fixture(autouse=True)
def stored(scratch):
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)


@STUDIES
def test_studies_keys_payloads_and_openings(name):
    done = cli("combine", f"{name}.toml", name, "--key", "coordinator.key", "--json", "-")
    assert_holds_the_stored_result(done.json, name, 1e-4)


@STUDIES
def test_results(name):
    document = json.loads(Result.load(f"{name}/result.json").to_json())
    assert_holds_the_stored_result(document, name, 1e-12)


@pytest.mark.parametrize("name", ["linear", "sealed-plan"])
def test_a_sites_rotated_key_approvals_and_ledger(name):
    assert_site_repeats_itself(name)


def test_the_request_of_a_follow_up():
    first_round = [*Path("confirm").glob("?.bfi"), "confirm/opening.bfi"]
    cli("combine", "confirm.toml", *first_round, "--key", "coordinator.key", "--request", "r")
    assert Path("r").read_bytes() == Path("confirm-1.txt").read_bytes()
    assert cli("site", "fit", "r", "--config", "a.toml", "--out", "again.bfi").status == 0
    assert Path("again.bfi").read_bytes() == Path("confirm/a-1.bfi").read_bytes()


def test_a_request_from_before_the_trustee_rotated_its_key():
    payloads = Path("plan").glob("?.bfi")
    cli("combine", "plan.toml", *payloads, "--key", "coordinator.key", "--request", "r")
    assert Path("r").read_bytes() == Path("plan.request").read_bytes()
    assert cli("trustee", "open", "r", "--config", "trustee.toml", "--out", "again.bfi").status == 0
    assert Path("again.bfi").read_bytes() == Path("plan/opening.bfi").read_bytes()


def test_the_stored_ledger_finds_one_patient_fewer_in_a_new_study():
    text = Path("sealed-plan.toml").read_text()
    Path("new.toml").write_text(text.replace('"sealed-plan"', '"new"'))
    check = "site", "check", "new.toml", "--config", "a.toml"
    assert cli(*check).status == 0  # the stored override of an earlier finding still holds
    pd.read_csv("a.csv")[1:].to_csv("a.csv", index=False)
    assert cli(*check).status == 3

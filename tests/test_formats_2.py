"""What users stored of plans, trustee mode and follow-ups must open, whole, in every release."""

import json
import shutil
from functools import partial
from pathlib import Path

import pytest
from corrections import with_lm_errors
from helpers import (
    ROOT,
    assert_holds_the_stored_result,
    assert_site_repeats_itself,
    cli,
    study,
    write_study,
)

from bfi_flower import Result, Study

WITH_TRUSTEE = ["plan", "linear", "random", "validation"]
WITHOUT = ["sealed-plan", "masked-plan", "sealed-random", "cox-follow-up", "treatment"]
CORRECTIONS = {"linear": partial(with_lm_errors, coefficients=4)}  # three intercepts, and z
STUDIES = pytest.mark.parametrize("name", WITH_TRUSTEE + WITHOUT)


@pytest.fixture(autouse=True)
def stored(scratch):
    shutil.copytree(ROOT / "tests/formats/2", ".", dirs_exist_ok=True)


@STUDIES
def test_studies_keys_payloads_and_openings(name):
    done = cli("combine", f"{name}.toml", name, "--key", "coordinator.key", "--json", "-")
    assert_holds_the_stored_result(done.json, name, 1e-4, CORRECTIONS.get(name, dict))


@STUDIES
def test_results(name):
    assert_holds_the_stored_result(
        json.loads(Result.load(f"{name}/result.json").to_json()), name, 1e-12
    )


@STUDIES
def test_a_sites_approvals_ledger_and_witness(name):
    assert_site_repeats_itself(name)


def test_the_request_and_the_trustees_files():
    payloads = Path("plan").glob("?.bfi")
    assert (
        cli("combine", "plan.toml", *payloads, "--key", "coordinator.key", "--request", "r").status
        == 4
    )
    assert Path("r").read_bytes() == Path("plan.request").read_bytes()
    answer = "trustee", "open", "plan.request", "--config", "trustee.toml", "--out", "again.bfi"
    assert cli(*answer).status == 0
    assert Path("again.bfi").read_bytes() == Path("plan/opening.bfi").read_bytes()

    Path("trustee.ledger.jsonl").unlink()
    assert "has lost openings" in cli(*answer).err
    Path("trustee.key.witness").unlink()
    never_opened = cli(*answer)
    assert never_opened.status == 3 and "under a new name" in never_opened.err


def test_public_files():
    write_study("new.toml", study(privacy={"mode": "trustee"}))
    assert cli("enrol", "new.toml", "coordinator.pub", "trustee.pub").status == 0
    write_study("sealed.toml", study())
    assert cli("enrol", "sealed.toml", "a.pub").status == 0
    stored = Study.load("plan.toml")
    assert Study.load("new.toml").trustee.key == stored.trustee.key
    assert Study.load("sealed.toml").sites["a"]["key"] == stored.sites["a"]["key"]

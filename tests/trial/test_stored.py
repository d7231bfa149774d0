"""The stored payloads and result of a trial's tables must open, whole, in every release."""

import json

import pytest
from helpers import ROOT, assert_holds_the_stored_result, cli

from bfi_flower import Result

FOLDER = ROOT / "tests/formats/trial"


def test_the_payloads_and_the_opening():
    files = FOLDER / "study.toml", FOLDER / "payloads", "--key", FOLDER / "coordinator.key"
    assert_holds_the_stored_result(cli("combine", *files, "--json", "-").json, FOLDER, 1e-4)


def test_the_result():
    result = Result.load(FOLDER / "result.json")
    assert_holds_the_stored_result(json.loads(result.to_json()), FOLDER, 1e-12)
    assert result.outcomes()["n"].xs("overall", level="group").tolist() == [239, 220]
    assert result.table_one().loc[("age", "median"), "overall"] == pytest.approx(68, abs=2)

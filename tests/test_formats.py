"""What users stored with format 1 must open, whole, in every later release."""

import json
import shutil
from pathlib import Path

import pytest
from corrections import linear_fit_from
from helpers import ROOT, assert_site_repeats_itself, cli, numbers
from numpy.testing import assert_allclose

from bfi_flower import Result

STUDIES = ["sealed", "refined", "masked", "survival"]


@pytest.fixture(autouse=True)
def stored(scratch):
    shutil.copytree(ROOT / "tests/formats/1", ".", dirs_exist_ok=True)


def same_numbers(document, name, tolerance=1e-9):
    expected = numbers(json.loads(Path(f"{name}/result.json").read_text()))
    assert list(numbers(document)) == list(expected)
    assert_allclose(list(numbers(document).values()), list(expected.values()), atol=tolerance)


def same_but_for_lm_errors(document, name):
    """The stored linear fit rests on RSS / n, and its payloads now give RSS / (n - p)."""
    stored = json.loads(Path(f"{name}/result.json").read_text())
    assert list(numbers(document)) == list(numbers(stored))
    assert_allclose(list(numbers(document).values()), linear_fit_from(stored, 0.01), atol=1e-9)


def combine(name):
    return cli("combine", f"{name}.toml", name, "--key", "coordinator.key", "--json", "-").json


@pytest.mark.parametrize("name", STUDIES)
def test_studies_keys_and_payloads(name):
    if name == "masked":
        same_but_for_lm_errors(combine(name), name)
    else:  # a refined fit's cloud may improve
        same_numbers(combine(name), name, 0.01 if name == "refined" else 1e-9)


@pytest.mark.parametrize("name", STUDIES)
def test_results(name):
    result = Result.load(f"{name}/result.json")
    same_numbers(json.loads(result.to_json()), name)
    assert result.predict("a.csv", site="a").notna().all(axis=None)


@pytest.mark.parametrize("name", STUDIES)
def test_the_site_file_approvals_and_ledger(name):
    assert_site_repeats_itself(name)


def test_a_new_masked_share_adds_up_with_stored_ones():
    Path("a.ledger.jsonl").unlink()
    assert (
        cli("site", "fit", "masked.toml", "--config", "a.toml", "--out", "masked/a.bfi").status == 0
    )
    same_but_for_lm_errors(combine("masked"), "masked")

import io
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from flwr.cli.build import build_fab_from_disk
from helpers import ROOT, hospitals, study

from bfi_flower import Result
from bfi_flower.flower.apps import PYPROJECT
from bfi_flower.flower.node import is_our_app
from bfi_flower.flower.private.control import build_fab

SERVER_FROM_THE_FAB = """
import sys
sys.path.insert(0, "unpacked")
import bfi_flower
from bfi_flower.flower.grid import LocalGrid
from flwr.app import Context, RecordDict
from strategies.server_app import app

assert "unpacked" in bfi_flower.__file__
config = dict(study="study.toml", key="boss.key", result="result.json", wait=0, timeout=60)
grid = LocalGrid(bfi_flower.client_app(f"s{k}/site.toml") for k in range(3))
app(grid, Context(0, 1, {}, RecordDict(), config))
"""


@pytest.fixture
def app():
    for name in ("bfi_flower", "strategies", "clients"):
        shutil.copytree(
            ROOT / name, Path("app", name), ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "LICENSE"):
        shutil.copy(ROOT / name, "app")
    return Path("app")


def test_flwr_build_packs_code_alone(app):
    for stray in (
        "result.json",
        "study.toml",
        "clients/north.ledger.jsonl",
        "bfi_flower/data.json",
        "a.key",
    ):
        (app / stray).write_text("{}")
    flwr = shutil.which("flwr", path=Path(sys.executable).parent)
    subprocess.run([flwr, "build", "--app", app], check=True, capture_output=True)
    (fab,) = Path().glob("*.fab")
    names = zipfile.ZipFile(fab).namelist()
    assert {name for name in names if not name.endswith(".py")} == {
        "pyproject.toml",
        "LICENSE",
        ".info/CONTENT",
    }
    assert is_our_app(fab.read_bytes()), (
        "if clients/client_app.py changed, update CLIENT_APP_SHA256"
    )


@pytest.mark.parametrize(
    "file", ["clients/client_app.py", "bfi_flower/disclosure/policy.py", "bfi_flower/new.py"]
)
def test_an_app_of_the_same_name_with_other_code_is_not_ours(app, file):
    with open(app / file, "a") as source:
        source.write("print('hello')\n")
    assert not is_our_app(build_fab_from_disk(app))


def test_the_fab_holds_all_that_its_server_needs_to_save_a_result(app, consortium):
    """On the SuperLink its copy of the package hides the installed one, and has no templates."""
    zipfile.ZipFile(io.BytesIO(build_fab_from_disk(app))).extractall("unpacked")
    consortium.enrol(hospitals()).publish(study())
    subprocess.run([sys.executable, "-c", SERVER_FROM_THE_FAB], check=True)
    assert Result.load("result.json").n == 600


def test_the_app_without_code():
    assert is_our_app(build_fab(PYPROJECT))
    assert not is_our_app(build_fab(PYPROJECT.replace("apps:client", "apps:other")))
    assert not is_our_app(b"no zip")

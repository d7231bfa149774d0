import os
import signal
from functools import cache
from pathlib import Path

import pytest
import typer.main

os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
    NO_PROXY="127.0.0.1",
    MPLBACKEND="Agg",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)
# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Typer builds the whole tree of commands for each call, and the tests make thousands.
typer.main.get_command = cache(typer.main.get_command)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path / "flwr-home"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def commitments(request, monkeypatch):
    """They change no number and take most of a trustee study's time, so some tests go without."""
    on_many_sites = "shared" in request.fixturenames
    if on_many_sites or request.node.get_closest_marker("without_commitments"):
        from bfi_flower.crypto.commitments import add_commitments

        monkeypatch.setattr("bfi_flower.crypto.commitments.commit", lambda *_: add_commitments([]))


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the public data sets in ../shared")
    return folder


@pytest.fixture
def consortium(tmp_path):
    from helpers import Consortium

    return Consortium(tmp_path)

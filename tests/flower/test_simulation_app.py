"""examples/simulation, with the contexts that Flower's simulation gives, and without Ray."""

import runpy
import sys
import tomllib

import pytest
from flwr.app import Context, RecordDict
from flwr.cli.build import build_fab_from_disk
from flwr.cli.config_utils import load_and_validate
from helpers import ROOT, patients, study, write_study

from bfi_flower import client_app, simulate
from bfi_flower.flower import wire
from bfi_flower.flower.grid import LocalGrid
from bfi_flower.flower.node import is_our_app

APP = ROOT / "examples/simulation"
DEFAULTS = tomllib.loads((APP / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
PLAN = {"include": {"x": {"min": -1}}, "models": {"crude": {"formula": "y ~ z"}}}


def play(nodes, **overrides):
    def node(partition):
        client = runpy.run_path(APP / "app.py")["client"]  # nodes share no memory
        settings = {"partition-id": partition, "num-partitions": nodes}
        return lambda message, _: client(message, Context(0, 0, settings, RecordDict(), config))

    config = DEFAULTS | overrides
    grid = LocalGrid(map(node, range(nodes)))
    runpy.run_path(APP / "app.py")["server"](grid, Context(0, 1, {}, RecordDict(), config))
    assert "ray" not in sys.modules


def test_flwr_run_finds_both_components():
    """It reads them from the source, and does not see every kind of assignment."""
    config, _ = load_and_validate(APP / "pyproject.toml", check_module=True)
    assert set(config["tool"]["flwr"]["app"]["components"]) == {"serverapp", "clientapp"}


def test_as_it_comes(capsys):
    play(4)
    assert "4 sites, 2,000 rows" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("mode", "settings"),
    [("masked", {}), ("sealed", PLAN), ("trustee", PLAN), ("trustee", {"method": "refined"})],
)
def test_each_node_takes_its_share_of_your_table(capsys, mode, settings):
    model, rows = study(privacy={"mode": mode}, **settings), patients(n=900)
    nodes = 3 + model.has_trustee
    rows.to_csv("all.csv", index=False)
    play(nodes, study=write_study("study.toml", model), table="all.csv", sites=3)
    expected = simulate(model, {f"site-{k}": rows.iloc[k::3] for k in range(3)})
    printed = capsys.readouterr().out
    assert (expected.n < len(rows)) == ("include" in settings)
    lines = [line for line in expected.summary().splitlines() if line.split()[:1] in (["x"], ["z"])]
    assert len(lines) >= 2 and all(line in printed for line in lines)


def test_no_real_node_can_be_led_into_it():
    assert not is_our_app(build_fab_from_disk(APP))
    context = Context(0, 0, {"partition-id": 0, "num-partitions": 4}, RecordDict(), DEFAULTS)
    assert wire.read_reply(client_app()(wire.request(0, "0" * 64), context)) == ("", "bad_setup")

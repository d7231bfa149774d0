import io
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import SURVIVAL, cli, hospitals, patients, study, write_study
from numpy.testing import assert_allclose

from bfi_flower import Result, Study


@pytest.fixture
def table():
    pd.concat(hospitals(), names=["site"]).reset_index(level=0).to_csv("all.csv", index=False)
    return "all.csv"


def test_demo():
    done = cli("demo", "--json", "result.json")
    result = Result.load("result.json")
    assert result.comparison()["distance"].max() < 0.2 and not result.warnings
    assert "Beside the pooled fit" in done.out and "must refuse" in done.err


def test_help_imports_nothing_heavy():
    code = (
        "import sys, bfi_flower.cli.main; print({'numpy', 'flwr', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_node_starts_without_scipy_stats():
    """Flower starts a process for each message, and this import would add half a second."""
    code = "import sys, bfi_flower; bfi_flower.client_app(); print('scipy.stats' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_from_a_csv_to_a_report_and_predictions(table):
    drafted = cli(
        "init", table, "--formula", "y ~ x + z + g", "--family", "binomial", "--out", "s.toml"
    )
    assert "will be shared" in drafted.err and "will be shared" in Path("s.toml").read_text()
    assert cli("simulate", "s.toml", table, "--site-column", "site", "--json", "r.json").status == 0
    assert (
        cli("report", "r.json", "--out", "r.html").status
        == cli("report", "r.json", "--out", "r.csv").status
        == 0
    )
    result = Result.load("r.json")
    assert_allclose(pd.read_csv("r.csv").estimate, result.params)
    predicted = pd.read_csv(io.StringIO(cli("predict", "r.json", table).out), index_col="row")
    assert_allclose(predicted, result.predict(pd.read_csv(table)))
    assert (
        cli("init", table, "--formula", "y ~ x", "--family", "binomial", "--out", "s.toml").status
        == 2
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", *SURVIVAL])
def test_init_drafts_a_study_that_fits_its_sample(family):
    rows = patients(family).assign(
        x=lambda d: 250_000 + 60_000 * d.x, g=lambda d: d.g.replace("a", 'é"{')
    )
    if binary := family not in ("gaussian", "poisson"):
        rows["y"] = rows.y.map({0: "survived", 1: "died"})
    rows.to_csv("a.csv", sep=";", decimal=",")
    done = cli("init", "a.csv", "--formula", study(family).formula, "--family", family)
    Path("s.toml").write_text(done.out, encoding="utf-8")
    columns = Study.load("s.toml").columns
    assert (columns["x"].scale, columns["g"].levels) == (1e5, ("c", "b", 'é"{'))
    assert not binary or columns["y"].levels == ("survived", "died")
    assert cli("simulate", "s.toml", "a.csv", "--json", "-").json["n"] == 200


def test_a_file_a_site_and_a_reference():
    for name, rows in hospitals().items():
        rows.to_csv(f"{name}.csv")
    write_study("s.toml", study(heterogeneity={"Intercept": "site"}))
    done = cli("simulate", "s.toml", "s0.csv", "s1.csv", "s2.csv", "--reference", "s1")
    assert "Intercept@s2 - Intercept@s1" in done.out


@pytest.mark.parametrize(
    ("args", "status", "message"),
    [
        ("simulate none.toml all.csv", 2, "Cannot read none.toml"),
        ("simulate all.csv all.csv", 2, "not valid TOML"),
        ("simulate s.toml .", 2, "Cannot read"),
        ("simulate s.toml all.csv --site-column sight", 2, "no column 'sight'"),
        ("simulate s.toml all.csv --site-column x", 4, "min_rows"),
        ("simulate s.toml all.csv --json all.csv", 2, "would be lost"),
        ("simulate s.toml all.csv --policy lax", 2, "lax"),
        ("report s.toml --out a.html", 2, "not a bfi-flower result"),
        ("combine s.toml all.csv --key all.csv", 2, "not a coordinator's secret key"),
    ],
)
def test_errors_are_sentences_with_a_true_status(table, args, status, message):
    write_study("s.toml", study())
    done = cli(*args.split())
    assert (done.status, done.out) == (status, "")
    assert message in done.err and "Traceback" not in done.err

"""The examples run, and so does each command in the docs that needs no server."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, cli

from bfi_flower.cli.demo_data import hospitals

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ERROR_FIELDS = ("code", "exit_status")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def commands(page):
    lines = (line.strip() for block in blocks(page, "sh") for line in block.splitlines())
    ours = [shlex.split(line)[1:] for line in lines if line.startswith("bfi-flower")]
    return [words for words in ours if "--superlink" not in words and "serve" not in words]


def at(site, command):
    return [word.replace("north", site) for word in command]


def succeed(*commands):
    for command in commands:
        done = cli(*command)
        assert done.status == 0, (command, done.err)


def test_the_readme_the_guides_and_the_python_page(monkeypatch):
    pd.concat(hospitals(), names=["hospital"]).reset_index(level=0).to_csv(
        "patients.csv", index=False
    )
    succeed(*commands("README.md"))
    assert "Methods" in Path("report.html").read_text(encoding="utf-8")
    subprocess.run([sys.executable, "-c", blocks("docs/python.md", "python")[0]], check=True)

    simulate, keygen, enrol, combine, *rest = commands("docs/coordinator.md")
    rest = rest[3:]  # the steps with a trustee run in tests/flower/test_trustee_mode.py
    set_up, *steward = commands("docs/steward.md")
    succeed(simulate, keygen)
    monkeypatch.setattr("typer.confirm", lambda question: True)
    hospitals()["north"].to_csv("export.csv")
    succeed(*(at(name, set_up) for name in ("north", "east")), enrol)
    for name in ("north", "east"):
        hospitals()[name].to_csv("export.csv")
        Path("site.toml").write_text(
            (ROOT / "clients/site.toml").read_text().replace("north", name)
        )
        succeed(*(at(name, command) for command in steward))
    succeed(combine, *rest)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def example(name, *args):
    command = [sys.executable, ROOT / "examples" / name, *args]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_papers_simulations():
    assert "Of 144 BFI cells" in example("paper_simulations.py", "--runs", "2")


def test_the_papers_nurses(shared):
    assert "Table 7" in example("paper_nurses.py", shared / "data/nurses.csv", "--repeats", "1")
    assert Path("nurses.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("name", "expected"),
    [("local_federation.py", "[3/3]"), ("run_beside_fedavg.py", "FedAvg after")],
)
def test_the_federations_on_loopback(name, expected):
    output = example(name)
    assert expected in output and "3 sites, 1,500 rows" in output


def test_each_public_name_has_a_docstring():
    import bfi_flower

    for name in bfi_flower.__all__:
        public = getattr(bfi_flower, name)
        members = vars(public) if isinstance(public, type) else {}
        ours = [m for m in members if not m.startswith(("_", "model_")) and m not in ERROR_FIELDS]
        for each in (public, *(getattr(public, member) for member in ours)):
            assert each.__doc__, (name, each)

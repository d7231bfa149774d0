"""Every page of the docs: its commands run, and its links lead somewhere. And the examples run."""

import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from helpers import ROOT
from manual import PAGES, anchors, blocks, commands, links, sections
from stage import Stage

ERROR_FIELDS = ("code", "exit_status", "patients")
EXAMPLE = "python examples/"
# A command that no test can run here must be added, with the reason.
NOT_PLAYED = {
    r"bfi-flower (run|\w+ serve) |flwr run \. link |.* run\.log": "tests/flower/test_runtime.py",
    r"flower-superlink |export FLWR_": "examples/loopback.py starts it so",
    r"flwr run examples/simulation ": "it starts Ray; tests/flower/test_simulation_app.py",
    r"python3 -m venv |pip install |\.ci/run": "it installs; .ci/run",
    r"python benchmarks/": "it takes minutes",
    EXAMPLE: "test_the_examples_that_the_pages_give",
}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def played(section):
    return [
        shlex.split(line, comments=True)
        for line in commands(section)
        if not any(re.match(pattern, line) for pattern in NOT_PLAYED)
    ]


@each_page
def test_the_commands_run_in_the_order_of_the_page(page):
    plain, with_trustee = Stage(Path("plain")), Stage(Path("trustee"), trustee=True)
    for section in sections(page).values():
        scene = played(section)
        stage = with_trustee if any({"trustee", "--request"} & set(w) for w in scene) else plain
        for program, *words in scene:
            assert program == "bfi-flower", f"No test runs {program} {words}"
            stage.play(words)


def test_the_python_page():
    Stage(Path()).provide("patients.csv", "study.toml", "result.json")
    code = blocks((ROOT / "docs/reference/python.md").read_text(encoding="utf-8"), "python")[0]
    Path("page.py").write_text(code, encoding="utf-8")
    runpy.run_path("page.py")


@each_page
def test_links_and_scripts_are_there_and_settings_parse(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in links(text):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    for script in re.findall(r"\b(?:benchmarks|examples)/[\w/]+\.py", text):
        assert (ROOT / script).is_file(), script
    for settings in blocks(text, "toml"):
        tomllib.loads(settings)


def test_the_readme_lists_every_page():
    listed = {ROOT / target for target, _ in links(PAGES[0].read_text(encoding="utf-8"))}
    assert [page.name for page in PAGES[1:] if page not in listed] == []


def example(name, *args):
    command = [sys.executable, ROOT / "examples" / name, *args]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_papers_simulations():
    assert "Of 144 BFI cells" in example("paper_simulations.py", "--runs", "2")


def test_the_papers_nurses(shared):
    assert "Table 7" in example("paper_nurses.py", shared / "data/nurses.csv", "--repeats", "1")
    assert Path("nurses.png").stat().st_size > 10_000


def examples_in_the_pages():
    lines = {line for page in PAGES for line in commands(page.read_text(encoding="utf-8"))}
    return sorted(line.removeprefix(EXAMPLE) for line in lines if line.startswith(EXAMPLE))


@pytest.mark.xdist_group("examples")  # a group starts early, and these mostly wait
@pytest.mark.parametrize("line", examples_in_the_pages())
def test_the_examples_that_the_pages_give(line):
    expected = {
        "local_federation.py": ["[3/3]", "3 sites, 1,500 rows"],
        "run_beside_fedavg.py": ["FedAvg after", "3 sites, 1,500 rows"],
    }
    output = example(*shlex.split(line, comments=True))
    assert output and all(text in output for text in expected.get(line, []))


def test_each_public_name_has_a_docstring():
    import bfi_flower

    for name in bfi_flower.__all__:
        public = getattr(bfi_flower, name)
        members = vars(public) if isinstance(public, type) else {}
        ours = [m for m in members if not m.startswith(("_", "model_")) and m not in ERROR_FIELDS]
        for each in (public, *(getattr(public, member) for member in ours)):
            assert each.__doc__, (name, each)

"""The manual: its commands and snippets run, its links lead somewhere, and it leaves nothing out.

And the examples run.
"""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer.main
from combinations import PAGE, current_page
from helpers import ROOT
from manual import GUIDES, PAGES, anchors, blocks, code_words, commands, lines, links, snippets
from stage import Stage

import bfi_flower
from bfi_flower import Study
from bfi_flower.cli.main import app
from bfi_flower.deploy.link_folder import LinkSettings
from bfi_flower.results.document import Document
from bfi_flower.site.site_file import SiteFile
from bfi_flower.trustee.trustee import TrusteeFile

ERROR_FIELDS = ("code", "exit_status", "patients")
EXAMPLE = "python examples/"
REFERENCE = ROOT / "docs/reference"
# A command that no test can run here must be added, with the reason.
NOT_PLAYED = {
    r"bfi-flower (run|\w+ serve) |flwr run \. link |.* run\.log": "tests/flower/test_runtime.py",
    r"flower-superlink |export FLWR_": "examples/loopback.py starts it so",
    r"flwr run examples/simulation ": "it starts Ray; tests/flower/test_simulation_app.py",
    r"python3 -m venv |python -m pip install ": "it installs; .ci/run",
    EXAMPLE: "test_the_examples_that_the_pages_give",
}
WITH_WHOLE_PYTHON = [*GUIDES, REFERENCE / "python.md"]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@each_page
@pytest.mark.without_commitments
def test_the_snippets_run_in_the_order_of_the_page(page):
    stage, variables = Stage(), {}
    for language, code in snippets(page):
        if language == "sh":
            for line in lines(code):
                if not any(re.match(pattern, line) for pattern in NOT_PLAYED):
                    program, *words = shlex.split(line, comments=True)
                    assert program == "bfi-flower", f"No test runs {line}"
                    stage.play(words)
        elif language == "python" and page in WITH_WHOLE_PYTHON:
            stage.provide("patients.csv", "study.toml")
            exec(code, variables)  # noqa: S102
        elif language == "toml" and page in GUIDES:
            Path(re.match(r"# (\S+)\n", code)[1]).write_text(code, encoding="utf-8")
        else:
            assert page not in GUIDES or language == "r", f"No test runs {code}"


@each_page
def test_links_and_scripts_are_there_and_settings_parse(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in links(text):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    for script in re.findall(r"\b(?:benchmarks|examples)/[\w/]+\.py", text):
        assert (ROOT / script).is_file(), script
    for settings in map(tomllib.loads, blocks(text, "toml")):
        if {"name", "family"} <= set(settings) and "treatment" not in settings:
            Study(**settings)  # a treatment's study is whole only with its anchor


def test_the_readme_lists_every_page():
    listed = {ROOT / target for target, _ in links(PAGES[0].read_text(encoding="utf-8"))}
    assert [page.name for page in PAGES[1:] if page not in listed] == []


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_a_guide_takes_ten_minutes(page):
    assert len(page.read_text(encoding="utf-8").split()) <= 1500


def test_the_table_of_combinations_is_current():
    assert PAGE.read_text(encoding="utf-8") == current_page(), "Run tests/combinations.py"


def keys_of(settings):
    """The keys of a settings file, and of all its tables."""
    schema = settings.model_json_schema()
    tables = [schema, *schema.get("$defs", {}).values()]
    return {key for table in tables for key in table.get("properties", {})}


@pytest.mark.parametrize(
    ("settings", "pages"),
    [
        (Study, ["study.md", "models.md", "plan.md", "follow-up.md"]),
        (SiteFile, ["site.md", "../methods/disclosure.md"]),
        (TrusteeFile, ["site.md", "../methods/disclosure.md"]),
        (LinkSettings, ["deployment.md"]),
    ],
)
def test_the_reference_names_every_key(settings, pages):
    text = "".join((REFERENCE / page).read_text(encoding="utf-8") for page in pages)
    assert keys_of(settings) - code_words(text) == set()


def all_commands(group, prefix=""):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from all_commands(command, f"{name} ")
        else:
            yield prefix + name, command


def test_the_reference_names_every_command_with_its_options():
    text = (REFERENCE / "commands.md").read_text(encoding="utf-8")
    common = code_words(text.partition("\n## ")[0])
    for name, command in all_commands(typer.main.get_command(app)):
        # A command has a section of its own, or a row of a table.
        entry = re.search(rf"^### {name}\n(?:(?!#).*\n)*|^\| `{name}\b.*", text, re.M)
        assert entry, name
        shown = [each for each in command.params if not getattr(each, "hidden", False)]
        flags = {flag for each in shown for flag in each.opts if flag.startswith("--")}
        assert flags - common - code_words(entry[0]) == set(), name


def test_the_reference_names_every_key_of_a_result_file():
    text = (REFERENCE / "formats.md").read_text(encoding="utf-8")
    assert set(Document.model_fields) - code_words(text) == set()


def test_the_reference_shows_every_public_name():
    text = (REFERENCE / "python.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: bfi_flower\.(\w+)", text, re.M)) == sorted(bfi_flower.__all__)
    members = {name for name in vars(bfi_flower.Result) if not name.startswith("_")}
    assert members - code_words(text) == set()


def test_the_pages_that_the_code_names_are_there():
    folders = ("bfi_flower", "benchmarks", "clients", "examples", "strategies", "tests")
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for page in re.findall(r"docs/[\w/-]+\.md", path.read_text(encoding="utf-8")):
            assert (ROOT / page).is_file(), (path, page)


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
    for name in bfi_flower.__all__:
        public = getattr(bfi_flower, name)
        members = vars(public) if isinstance(public, type) else {}
        ours = [m for m in members if not m.startswith(("_", "model_")) and m not in ERROR_FIELDS]
        for each in (public, *(getattr(public, member) for member in ours)):
            assert each.__doc__, (name, each)

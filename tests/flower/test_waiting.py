"""Sites that are not ready, and openings that would leave them out, on a Grid in this process."""

import errno
import io
import shutil
import time
from pathlib import Path
from unittest.mock import Mock

import pytest
from helpers import cli, hospitals, study
from trustee_helpers import TRUSTEE, trustee_here

from bfi_flower import BFIStrategy, PrivacyError, TooFewSitesError, client_app
from bfi_flower.cli.coordinator import _agrees
from bfi_flower.flower import wire
from bfi_flower.flower.client import trustee_app
from bfi_flower.flower.grid import LocalGrid

TABLES = hospitals(count=6)
NAMES = list(TABLES)


@pytest.fixture
def group(consortium, monkeypatch):
    monkeypatch.setattr("bfi_flower.flower.courier._POLL_SECONDS", 0.001)
    monkeypatch.setattr("bfi_flower.flower.courier._PAUSE_SECONDS", (0.01, 0.01))
    key = trustee_here().key.public.line()
    consortium.enrol(TABLES).publish(study(privacy=TRUSTEE, trustee={"key": key}))
    trustee_here().approve(consortium.study)
    return consortium


class Node:
    """Counts what it is asked. The first requests get `codes` in the place of its answer."""

    def __init__(self, app, name, codes=()):
        self.app, self.name, self.codes, self.asked = app, name, list(codes), 0

    def __call__(self, message, context):
        if self.name is None and not wire.requested_opening(message):
            return self.app(message, context)
        self.asked += 1
        if self.codes:
            return wire.reply(message, self.name, self.codes.pop(0))
        return self.app(message, context)


def site(group, name, *codes):
    return Node(client_app(group.config(name)), name, codes)


def trustee(*codes):
    return Node(trustee_app("trustee.toml"), None, codes)


def play(group, names, *others, wait=0, **options):
    strategy = BFIStrategy(group.study, group.key, payloads="in", wait=wait, **options)
    strategy.start(LocalGrid([*(site(group, name) for name in names), *others]))
    return strategy.result


def test_a_site_whose_disk_was_full_is_in_the_sum(group, monkeypatch):
    app, faults = client_app(group.config("s5")), [OSError(errno.ENOSPC, "No space left")] * 2

    def full_at_first(message, context):
        with monkeypatch.context() as patch:
            if faults:
                patch.setattr("os.fsync", Mock(side_effect=faults.pop()))
            return app(message, context)

    late = Node(full_at_first, "s5")
    assert play(group, NAMES[:5], late, trustee(), wait=60, keep_asking=True).included == NAMES
    assert late.asked == 3


def test_a_site_that_approves_within_the_wait_is_in_the_sum(group):
    code = "not_approved"
    late, heard = site(group, "s5", code, code, code), []
    options = {"wait": 60, "keep_asking": True, "on_answer": lambda *each: heard.append(each)}
    assert play(group, NAMES[:5], late, trustee(), **options).included == NAMES
    assert late.asked == 4 and heard.count(("s5", code)) == 1


def test_a_refusal_by_the_rules_is_final_and_is_the_reason_given(group):
    late = site(group, "s5", "not_approved", "small_cell")
    result = play(group, NAMES[:5], late, trustee(), wait=60, keep_asking=True)
    assert late.asked == 2 and "min_cell" in result.left_out["s5"]


def test_the_last_question_comes_when_the_wait_is_over(group, monkeypatch):
    monkeypatch.setattr("bfi_flower.flower.courier._PAUSE_SECONDS", (600, 600))
    files, never = list(map(group.payload, NAMES[:5])), site(group, "s5", *["not_approved"] * 9)
    began = time.monotonic()
    result = play(group, [], never, trustee(), wait=0.5, keep_asking=True, files=files)
    assert never.asked == 2 and time.monotonic() - began >= 0.5
    assert "not approved" in result.left_out["s5"]


def run(group, monkeypatch, opener, *flags):
    """`run`, where no site that is missing answers, and `opener` is the trustee."""
    monkeypatch.setattr("bfi_flower.flower.runner.Runner._ask_sites", lambda self: None)
    monkeypatch.setattr(
        "bfi_flower.flower.runner.Runner._ask_trustee",
        lambda self, request: (opener(request) for _ in range(1)),
    )
    link = "--superlink", "127.0.0.1:1", "--payloads", "in", "--json", "-"
    return cli("run", group.file, "--key", group.key, *link, *flags)


def test_no_keeps_the_sum_shut_until_the_last_site_is_in(group, monkeypatch):
    files, opener = list(map(group.payload, NAMES[:5])), trustee_here().open
    done = run(group, monkeypatch, opener, *files, "--no")
    assert (done.status, "s5: no answer" in done.err, "for good" in done.err) == (4, True, True)
    assert not trustee_here().ledger.entries() and not list(Path("in").glob("*.request"))
    assert run(group, monkeypatch, opener, group.payload("s5"), "--no").json["n"] == 1200

    again = run(group, monkeypatch, None)
    assert again.json["n"] == 1200 and "give the study a new name" in again.err


@pytest.mark.parametrize("flags", [["--yes"], []])
def test_yes_and_a_script_without_a_terminal_open_the_sum(group, monkeypatch, flags):
    done = run(group, monkeypatch, trustee_here().open, *map(group.payload, NAMES[:5]), *flags)
    assert done.json["n"] == 1000 and "leaves out 1 site" in done.err


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("typed", "agreed"), [("y\n", True), ("\n", False), ("", False)])
def test_at_a_terminal_only_a_yes_opens_it(monkeypatch, typed, agreed):
    monkeypatch.setattr("sys.stdin", Terminal(typed))
    monkeypatch.setattr("sys.stderr", Terminal())
    assert _agrees(None, "A notice.") is agreed


def test_a_request_by_file_names_the_sites_that_it_leaves_out(group):
    done = group.combine(*map(group.payload, NAMES[:5]), "--request", "sum.request")
    assert "s5: no answer" in done.err and Path("sum.request").exists()


def test_after_a_refusal_by_the_rules_a_request_waits_for_three_more_sites(group, caplog):
    node = trustee("small_cell")
    for names, awaited in [(NAMES[:3], None), (["s3"], "2 further sites"), (["s4"], "1 further")]:
        with pytest.raises(PrivacyError, match="min_cell"):
            play(group, names, node)
        assert node.asked == 1 and (not awaited or f"Waiting for {awaited}" in caplog.text)
    assert play(group, ["s5"], node).included == NAMES


@pytest.mark.parametrize("was_opened", [False, True])
def test_an_unanswered_request_shuts_out_no_site_unless_it_was_opened(group, was_opened):
    with pytest.raises(TooFewSitesError):
        play(group, NAMES[:5])
    if was_opened:
        trustee_here().open(next(Path("in").glob("*.request")).read_bytes())
    assert play(group, ["s5"], trustee()).included == (NAMES[:5] if was_opened else NAMES)


def test_on_refreshed_exports_it_says_to_give_a_new_name_and_nothing_leaves(group, caplog):
    play(group, NAMES, trustee())
    for name, rows in hospitals(count=6, n=300, seed=1).items():
        group.export(name, rows)
    assert play(group, NAMES, trustee()).n == 1200 and "give the study a new name" in caplog.text

    shutil.rmtree("in")
    with pytest.raises(TooFewSitesError, match="give the study a new name"):
        play(group, NAMES, trustee())
    assert not Path("in").exists()

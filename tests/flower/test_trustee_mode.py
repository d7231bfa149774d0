"""Trustee mode through the commands by file, and through BFIStrategy on a Grid in this process."""

import shlex
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from deployment import steps
from flwr.app import Context, RecordDict
from helpers import ROOT, cli, hospitals, numbers, study
from numpy.testing import assert_allclose

from bfi_flower import (
    BFIStrategy,
    PrivacyError,
    Result,
    Study,
    TooFewSitesError,
    client_app,
    simulate,
)
from bfi_flower.flower import wire
from bfi_flower.flower.client import trustee_app
from bfi_flower.flower.grid import LocalGrid

NAMES = ["north", "east", "south", "s3", "s4", "s5"]
TABLES = dict(zip(NAMES, hospitals(count=6).values(), strict=True))
EARLY, LATE = NAMES[:3], NAMES[3:]


class Killed(BaseException):
    pass


@contextmanager
def killed_at(step, monkeypatch):
    def die(*_, **__):
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(f"bfi_flower.{step}", die)
        yield


@pytest.fixture
def group(consortium):
    assert cli("keygen", "trustee", "--out", "trustee").status == 0
    shutil.copy(ROOT / "clients/trustee.toml", ".")
    settings = {"privacy": {"mode": "trustee"}, "trustee": {"key": Path("trustee.pub").read_text()}}
    consortium.enrol(TABLES).publish(study(**settings))
    shutil.copy(consortium.key, "coordinator.key")
    return consortium


def approve(*args):
    return cli("trustee", "approve", "study.toml", "--config", "trustee.toml", *args)


def open_request(request, out):
    return cli("trustee", "open", request, "--config", "trustee.toml", "--out", out)


def assert_is_that_of(result, names):
    """The closed forms are the same in any mode."""
    assert set(result.included) == set(names)
    expected = simulate(study(), {name: TABLES[name] for name in names})
    assert_allclose(result.params, expected.params, atol=1e-9, rtol=0)


class Watched(LocalGrid):
    def __init__(self, group, names, *others):
        super().__init__([*(client_app(group.config(name)) for name in names), *others])
        self.sent = []

    def push_messages(self, messages):
        self.sent += messages
        return super().push_messages(messages)

    @property
    def requests(self):
        return [request for m in self.sent if (request := wire.requested_opening(m))]


def play(group, names, *others, **options):
    grid = Watched(group, names, *others)
    strategy = BFIStrategy(Study.load("study.toml"), group.key, payloads="in", wait=0, **options)
    strategy.start(grid)
    return strategy.result, grid


def trustee():
    return trustee_app("trustee.toml")


def test_by_file_as_the_docs_have_it_and_then_a_late_batch(group):
    lines, _ = steps("5. Combine the answers", "guides/coordinator.md")
    ask, answer, combine = (shlex.split(line)[1:] for line in lines)
    early = [group.payload(name) for name in EARLY]
    assert group.combine(*early).status == group.combine(*early[:2], "--request", "r").status == 4
    assert not Path("r").exists()

    assert (cli(*ask).status, cli(*answer).status, approve().status) == (4, 3, 3)
    assert not Path("opening.bfi").exists()
    assert "north" in approve("--yes").out
    assert (cli(*answer).status, cli(*combine).status) == (0, 0)
    assert_is_that_of(Result.load("result.json"), EARLY)
    assert open_request("sum.request", "trustee.key").status == 2

    everything = [*early, "opening.bfi", *map(group.payload, LATE)]
    assert group.combine(*everything, "--request", "late.request").status == 4
    assert open_request("late.request", "late.bfi").status == 0
    document = group.combine(*everything, "late.bfi", "--request", "none.request").json
    expected = simulate(study(), TABLES).table()[["estimate", "sd"]]
    assert_allclose(list(numbers(document).values()), expected, atol=1e-9, rtol=0)
    assert not Path("none.request").exists()


@pytest.mark.parametrize("stdin", ["closed", "write-only", "empty"])
def test_with_nobody_to_ask_nothing_is_approved(group, monkeypatch, stdin):
    with open("input", "w+" if stdin == "empty" else "w") as stream:
        monkeypatch.setattr("sys.stdin", None if stdin == "closed" else stream)
        done = approve()
    assert (done.status, "pass --yes" in done.err) == (3, True)
    assert not Path("trustee.approvals.jsonl").exists()


@pytest.mark.parametrize(
    ("step", "on_record"),
    [
        ("trustee.trustee.opening_for", False),
        ("disclosure.journal.write_atomic", False),
        ("cli.trustee.write_atomic", True),
    ],
)
def test_by_file_a_kill_of_the_trustee_loses_nothing_though_more_sites_come(
    group, monkeypatch, step, on_record
):
    approve("--yes")
    assert group.combine(*map(group.payload, EARLY), "--request", "sum.request").status == 4
    with killed_at(step, monkeypatch):
        open_request("sum.request", "opening.bfi")

    files = group.payloads()
    asked = group.combine(*files, "--request", "sum.request")
    (earlier,) = Path().glob("sum-*.request")
    assert (asked.status, earlier.name in asked.err) == (4, True)
    if on_record:
        assert open_request("sum.request", "opening.bfi").status == 3
        assert open_request(earlier, "first.bfi").status == 0
        files.append("first.bfi")
        assert group.combine(*files, "--request", "sum.request").status == 4
    assert open_request("sum.request", "opening.bfi").status == 0
    assert group.combine(*files, "opening.bfi").json["n"] == 1200


@pytest.mark.parametrize("hosted", [False, True])
def test_in_your_own_app_a_nodes_own_config_makes_it_the_trustee(group, hosted):
    def node(settings):
        return lambda message, _: app(message, Context(0, 0, settings, RecordDict(), {}))

    app, as_trustee = client_app(), {"bfi-trustee": "trustee.toml"}
    nodes = [{"bfi-site": str(group.config(name))} for name in EARLY]
    nodes = [*nodes[:2], nodes[2] | as_trustee] if hosted else [*nodes, as_trustee]
    approve("--yes")
    result, grid = play(group, [], *map(node, nodes))
    assert_is_that_of(result, EARLY)
    assert [m.metadata.dst_node_id for m in grid.sent] == [*range(len(nodes)), len(nodes) - 1]


def test_a_strategy_that_would_keep_no_opening_says_so(group, caplog):
    BFIStrategy(group.study, group.key, payloads="in")
    assert not caplog.text
    BFIStrategy(group.study, group.key)
    assert "Pass payloads=" in caplog.text


def test_a_request_is_refused_outside_trustee_mode(consortium):
    consortium.enrol(hospitals()).publish(study())
    done = consortium.combine(*consortium.payloads(), "--request", "r")
    assert (done.status, "Drop the option" in done.err) == (2, True)


def test_one_message_a_site_then_one_request_and_late_sites_in_a_second_run(group):
    approve("--yes")
    result, grid = play(group, EARLY, trustee())
    assert [message.metadata.dst_node_id for message in grid.sent] == [0, 1, 2, 3, 3]
    assert len(grid.requests) == 1 and wire.requested_opening(grid.sent[-1])
    assert_is_that_of(result, EARLY)

    result, grid = play(group, LATE[:2], trustee())
    assert not grid.requests and "awaits an opening" in result.left_out["s3"]
    result, grid = play(group, [], trustee(), files=[group.payload("s5")])
    assert_is_that_of(result, NAMES)
    result, grid = play(group, [])
    assert not grid.sent and result.n == group.combine("in").json["n"] == 1200


def test_with_every_site_by_file_a_roll_call_finds_the_trustee(group):
    approve("--yes")
    result, grid = play(group, EARLY, trustee(), files=group.payloads())
    assert_is_that_of(result, NAMES)
    assert [m.metadata.dst_node_id for m in grid.sent if wire.requested_opening(m)] == [3]
    assert not any(wire.requested_digest(message) for message in grid.sent)


@pytest.mark.parametrize(
    "step",
    ["write_atomic", "ask_trustee", "save_opening", "Unlocking._settle", "Inbox.conclude"],
)
def test_a_kill_at_any_step_loses_nothing_though_more_sites_come(group, monkeypatch, step):
    approve("--yes")
    home = "flower.strategy" if step == "ask_trustee" else "coordinator.unlocking"
    with killed_at(f"{home}.{step}", monkeypatch):
        play(group, EARLY, trustee())
    saved = [path.read_bytes() for path in Path("in").glob("*.request")]
    assert len(saved) == (step not in ("write_atomic", "Inbox.conclude"))
    result, grid = play(group, LATE, trustee())
    assert_is_that_of(result, NAMES)
    assert grid.requests[:-1] == saved and not list(Path("in").glob("*.request"))


def test_an_absent_trustee_can_answer_the_saved_request_by_file(group):
    approve("--yes")
    with pytest.raises(TooFewSitesError, match="trustee"):
        play(group, EARLY)
    (request,) = Path("in").glob("*.request")
    assert open_request(request, "opening.bfi").status == 0
    assert_is_that_of(play(group, [], files=["opening.bfi"])[0], EARLY)


def test_a_refused_request_does_not_keep_a_later_site_out(group):
    with pytest.raises(PrivacyError, match="has not approved"):
        play(group, EARLY, trustee())
    approve("--yes")
    result, grid = play(group, ["s3"], trustee())
    assert_is_that_of(result, NAMES[:4])
    assert len(grid.requests) == 1


def test_an_opening_that_was_passed_off_as_a_refusal_is_fetched_again(group):
    def garbling(message, context):
        reply = trustee()(message, context)
        return wire.reply(message, None, "internal") if wire.requested_opening(message) else reply

    approve("--yes")
    with pytest.raises(PrivacyError):
        play(group, EARLY, garbling)
    assert_is_that_of(play(group, LATE, trustee())[0], NAMES)


@pytest.mark.parametrize("answer", [b"any bytes", "ledger"])
def test_a_node_that_poses_as_the_trustee_changes_nothing(group, answer):
    approve("--yes")
    result, _ = play(group, EARLY, lambda message, _: wire.reply(message, None, answer), trustee())
    assert_is_that_of(result, EARLY)
    assert len(list(Path("in").iterdir())) == 4

"""Nodes that restart, lie or dawdle, on a Grid that plays the SuperLink's part."""

from types import SimpleNamespace

import pytest
from flwr.app import Error, Message
from flwr.proto.control_pb2 import StreamLogsResponse
from helpers import cli, hospitals, study
from loopback import free_ports

from bfi_flower import BFIStrategy, client_app
from bfi_flower.crypto.envelope import Header, seal
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.flower import wire
from bfi_flower.flower.grid import LocalGrid
from bfi_flower.flower.private.control import SuperLink


@pytest.fixture
def group(consortium, monkeypatch):
    monkeypatch.setattr("bfi_flower.flower.courier._POLL_SECONDS", 0.001)
    consortium.enrol(hospitals()).publish(study())
    consortium.apps = [client_app(consortium.config(name)) for name in hospitals()]
    return consortium


class Slow(LocalGrid):
    """Node 2 takes five polls over its first request. `at_last` then says what comes of it."""

    def __init__(self, apps):
        super().__init__(apps)
        self.sent, self.polls, self.held = [], 0, None

    def push_messages(self, messages):
        self.sent += messages
        ids = super().push_messages(messages)
        self.held = self.held or next((m for m in messages if m.metadata.dst_node_id == 2), None)
        return ids

    def pull_messages(self, message_ids):
        self.polls += 1
        held = self.held and self.held.metadata.message_id
        yield from super().pull_messages([each for each in message_ids if each != held])
        if self.polls == 5:
            yield from self.at_last(held)

    def at_last(self, held):
        return super().pull_messages([held])

    @property
    def asked(self):
        return [message.metadata.dst_node_id for message in self.sent]


class Unavailable(Slow):
    def at_last(self, held):
        return [Message(Error(5, "node unavailable"), reply_to=self.held)]


class SignsOnAnew(Slow):
    def at_last(self, held):
        return []

    def get_nodes(self):
        for node in self.get_node_ids():
            anew = node == 2 and self.polls >= 5
            yield SimpleNamespace(node_id=node, last_activated_at="later" if anew else "first")


class LeavesAndReturns(Slow):
    def at_last(self, held):
        return []

    def get_node_ids(self):
        self.looks = getattr(self, "looks", 0) + 1
        return [0, 1] if self.looks == 3 else [0, 1, 2]


@pytest.mark.parametrize("kind", [Unavailable, SignsOnAnew, LeavesAndReturns])
def test_a_lost_request_is_sent_again_and_no_other_is(group, kind):
    grid, strategy = kind(group.apps), BFIStrategy(group.study, group.key)
    strategy.start(grid, timeout=20)
    assert (grid.asked, strategy.result.n, strategy.result.warnings) == ([0, 1, 2, 2], 600, [])


def test_a_node_that_was_given_up_does_not_hold_the_round_past_wait(group):
    grid, strategy = Unavailable(group.apps), BFIStrategy(group.study, group.key, wait=0)
    strategy.start(grid, timeout=20)
    assert (grid.asked, grid.polls) == ([0, 1, 2], 5)
    assert strategy.result.left_out == {"s2": "no answer"}


class UploadBreaks(Slow):
    """What Flower reports once it has waited in vain for the rest of a reply."""

    def at_last(self, held):
        return [Message(Error(3, "objects are unavailable"), reply_to=self.held)]


class KilledInItsUpload(UploadBreaks, SignsOnAnew):
    pass


@pytest.mark.parametrize("kind", [UploadBreaks, KilledInItsUpload])
def test_a_reply_that_is_lost_after_the_wait_is_asked_for_again(group, kind):
    grid, strategy = kind(group.apps), BFIStrategy(group.study, group.key, wait=0)
    strategy.start(grid, timeout=20)
    assert (grid.asked, strategy.result.n) == ([0, 1, 2, 2], 600)


@pytest.mark.parametrize("is_reported", [False, True])
def test_a_node_whose_every_upload_fails_does_not_hold_the_round(group, is_reported):
    class NeverArrives(Slow):
        def pull_messages(self, message_ids):
            self.polls += 1
            for key in message_ids:
                if self._queue[key].metadata.dst_node_id != 2:
                    yield from LocalGrid.pull_messages(self, [key])
                elif is_reported:
                    yield Message(Error(3, "unavailable"), reply_to=self._queue[key])

        def get_nodes(self):
            return [SimpleNamespace(node_id=n, last_activated_at=self.polls) for n in range(3)]

    grid, strategy = NeverArrives(group.apps), BFIStrategy(group.study, group.key, wait=0)
    strategy.start(grid, timeout=20)
    assert (grid.asked, strategy.result.left_out) == ([0, 1, 2, 2], {"s2": "no answer"})
    assert grid.polls < 5


@pytest.mark.parametrize("key", [False, True])
@pytest.mark.parametrize("forgery", ["any bytes", "a true header"])
def test_bytes_in_a_sites_name_do_not_end_the_wait_for_its_reply(group, forgery, key):
    forged = b"any bytes"
    if forgery == "a true header":
        header, recipient = Header(group.study.digest, "s2"), Roster(group.study).coordinator
        forged = seal(b"", header, SiteKey.generate(), recipient)
    grid = Slow([*group.apps, lambda message, context: wire.reply(message, "s2", forged)])
    BFIStrategy(group.study, group.key if key else None, payloads="in").start(grid, timeout=20)
    assert group.combine("in").json["n"] == 600


def test_stray_bytes_do_not_end_the_wait_for_a_site_to_connect(group):
    class Late(LocalGrid):
        looks = 0

        def get_node_ids(self):
            self.looks += 1
            return [0, 1, 3] if self.looks < 5 else range(4)

    grid = Late([*group.apps, lambda message, context: wire.reply(message, "s2", b"any bytes")])
    BFIStrategy(group.study, payloads="in").start(grid, timeout=20)
    assert group.combine("in").json["n"] == 600


@pytest.mark.parametrize("timeout", [10, 3 * 24 * 3600, float("inf")])
def test_a_request_lives_as_long_as_the_timeout(group, timeout):
    grid = Slow(group.apps)
    BFIStrategy(group.study, group.key).start(grid, timeout=timeout)
    wanted = min(timeout, 365 * 24 * 3600)
    assert all(wanted <= message.metadata.ttl <= wanted + 60 for message in grid.sent)


def test_a_second_strategy_goes_on_from_the_folder_and_no_site_releases_again(group):
    BFIStrategy(group.study, payloads="in", wait=0).start(LocalGrid(group.apps[:2]))
    first = group.study
    group.publish(study(name="another study"))
    BFIStrategy(group.study, payloads="in", wait=0).start(LocalGrid(group.apps))
    group.export("s0", hospitals(seed=1, n=300)["s0"])
    ledger = (group.root / "s0/s0.ledger.jsonl").read_bytes()

    strategy = BFIStrategy(first, group.key, payloads="in")
    strategy.start(LocalGrid([group.apps[0], group.apps[2]]))
    assert (strategy.result.n, strategy.result.warnings) == (600, [])
    assert (group.root / "s0/s0.ledger.jsonl").read_bytes() == ledger


def test_what_is_logged_as_a_run_ends_is_not_lost():
    def stream_logs(request):
        """As Flower's: it reads, and only then finds that the run has ended."""
        unread = [entry for entry in written if entry[0] > request.after_timestamp]
        written[1:] = [(2.0, "load\n")]
        return [StreamLogsResponse(latest_timestamp=t, log_output=text) for t, text in unread]

    written, link = [(1.0, "first\nlast pay")], SuperLink("127.0.0.1:1", None)
    link.close()
    link._client = SimpleNamespace(StreamLogs=stream_logs)
    assert list(link.log_lines(7)) == ["first", "last payload", ""]


@pytest.mark.parametrize(
    ("installed", "moved", "status", "words"),
    [
        ("1.39.0", False, 2, "Error: `bfi-flower run` uses Flower's private API"),
        ("1.40.0", False, 0, "Using the saved"),
        ("1.43.0.dev1", False, 0, "Warning: `bfi-flower run` uses Flower's private API"),
        ("2.0.0", True, 2, "In 2.0.0 it has changed"),
    ],
)
def test_only_commands_on_private_api_mind_the_version(
    group, monkeypatch, installed, moved, status, words
):
    monkeypatch.setattr("bfi_flower.flower.private.version.version", lambda name: installed)
    if moved:
        monkeypatch.setattr("bfi_flower.flower.private.control.ControlHttpClient", object)
    BFIStrategy(group.study, payloads="in").start(LocalGrid(group.apps))
    assert "flwr" not in group.combine("in").err
    flags = "--superlink", "127.0.0.1:1", "--payloads", "in"  # nothing is left to ask it
    done = cli("run", group.file, "--key", group.key, *flags)
    assert (done.status, words in done.err) == (status, True), done.err


@pytest.mark.parametrize("role", ["site", "trustee", "link"])
def test_each_serve_command_names_a_flower_whose_api_has_moved(monkeypatch, role):
    monkeypatch.setattr("bfi_flower.flower.private.version.version", lambda name: "2.0.0")
    monkeypatch.setattr("bfi_flower.flower.private.control.ControlHttpClient", object)
    monkeypatch.setattr("bfi_flower.flower.private.fleet.FleetHttpClient", object)
    hospitals()["s0"].to_csv("a.csv")
    port, control_port = free_ports(2)
    node = f"--config a.toml --superlink 127.0.0.1:{port}"
    init, serve = {
        "site": ("a --data a.csv", node),
        "trustee": ("a", node),
        "link": (f"--host 127.0.0.1 --control-port {control_port} --out a", "a --no-proxy"),
    }[role]
    assert cli(role, "init", *init.split()).status == 0
    done = cli(role, "serve", *serve.split())
    assert done.status == 2 and f"Error: `bfi-flower {role} serve` uses" in done.err
    assert "In 2.0.0 it has changed" in done.err and "pip install" in done.err

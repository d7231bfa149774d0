import logging
import struct
import sys

import numpy as np
import pytest
from flwr.app import ArrayRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.serde import message_to_proto
from flwr.serverapp.strategy import Strategy
from helpers import hospitals, study
from numpy.testing import assert_allclose

from bfi_flower import BFIStrategy, StudyError, TooFewSitesError, client_app, fit_site, simulate
from bfi_flower.flower import wire
from bfi_flower.flower.grid import LocalGrid


class Recorder(LocalGrid):
    def __init__(self, apps):
        super().__init__(apps)
        self.sent, self.replies = [], []

    def push_messages(self, messages):
        self.sent += messages
        return super().push_messages(messages)

    def pull_messages(self, message_ids):
        replies = list(super().pull_messages(message_ids))
        self.replies += replies
        return replies

    def traffic(self):
        return b"".join(message_to_proto(m).SerializeToString() for m in self.sent + self.replies)


@pytest.fixture
def group(consortium):
    consortium.enrol(hospitals()).publish(study())
    consortium.apps = [client_app(consortium.config(name)) for name in hospitals()]
    return consortium


def test_one_message_and_one_reply_a_site_and_no_number_in_the_clear(group):
    grid, strategy = Recorder(group.apps), BFIStrategy(group.study, group.key)
    outcome = strategy.start(grid, ArrayRecord([np.ones(3)]))
    assert (
        [m.metadata.dst_node_id for m in grid.sent]
        == [m.metadata.src_node_id for m in grid.replies]
        == [0, 1, 2]
    )
    assert [dict(m.content["bfi"]) for m in grid.sent] == [{"digest": group.study.digest}] * 3
    assert all(
        set(m.content) == {"bfi"} and set(m.content["bfi"]) == {"site", "payload"}
        for m in grid.replies
    )
    traffic = grid.traffic()
    for name in hospitals():
        fit = fit_site(group.study, group.root / name / "a.csv")
        for x in [*fit.theta_hat, *fit.A_hat[np.nonzero(fit.A_hat)], 200.0]:
            assert not any(
                form in traffic
                for form in (struct.pack("<d", x), struct.pack(">d", x), f"{x:.6f}".encode())
            )
    assert_allclose(outcome.arrays["theta"].numpy(), simulate(study(), hospitals()).params)
    assert "ray" not in sys.modules


def test_flowers_own_loop_drives_it_too(group):
    grid, strategy = Recorder(group.apps), BFIStrategy(group.study, group.key)
    Strategy.start(strategy, grid, ArrayRecord(), num_rounds=1)
    assert (len(grid.sent), strategy.result.n) == (3, 600)


def test_more_rounds_are_refused(group):
    grid, strategy = Recorder(group.apps), BFIStrategy(group.study, group.key)
    with pytest.raises(StudyError, match="exactly one round"):
        strategy.start(grid, ArrayRecord(), num_rounds=3)
    assert grid.sent == []
    strategy.start(grid)
    with pytest.raises(StudyError, match="exactly one round"):
        strategy.start(grid)


def test_it_waits_for_a_site_that_connects_late(group):
    class Late(Recorder):
        def get_node_ids(self):
            return range(3 if self.replies else 2)

    grid, strategy = Late(group.apps), BFIStrategy(group.study, group.key)
    strategy.start(grid)
    assert (len(grid.sent), strategy.result.included) == (3, ["s0", "s1", "s2"])


def broken():
    raise RuntimeError("patient Jansen")


@pytest.mark.parametrize(
    ("data", "code"),
    [(broken, "internal"), (lambda: hospitals()["s2"].assign(g="Jansen"), "bad_data")],
)
def test_a_failing_site_sends_a_code_and_keeps_the_text(group, data, code, caplog):
    grid = Recorder([*group.apps[:2], client_app(group.config("s2"), data=data)])
    strategy = BFIStrategy(group.study, group.key)
    with caplog.at_level(logging.INFO):
        strategy.start(grid)
    assert dict(grid.replies[2].content["bfi"]) == {"site": "s2", "reason": code}
    assert b"Jansen" not in grid.traffic() and "Jansen" in caplog.text
    assert "own log" in strategy.result.left_out["s2"]


def test_missing_sites_are_named_and_too_few_give_no_result(group):
    def crashed(message, context):
        return Message(Error(2, "patient Jansen"), reply_to=message)

    strategy = BFIStrategy(group.study, group.key, wait=0)
    strategy.start(LocalGrid([*group.apps[:2], crashed]))
    assert strategy.result.left_out == {"s2": "no answer"}
    strategy = BFIStrategy(group.study.replace(min_sites=3), group.key, wait=0)
    with pytest.raises(TooFewSitesError, match="s2"):
        strategy.start(LocalGrid(group.apps[:2]))
    assert strategy.result is None


def test_a_server_without_the_key_collects_and_files_mix_in(group):
    collector = BFIStrategy(group.study, payloads="in", wait=0)
    collector.start(LocalGrid(group.apps[:2]))
    assert collector.result is None
    assert group.combine("in", group.payload("s2")).json["n"] == 600
    mixed = BFIStrategy(group.study, group.key, files=[group.payload("s2")])
    mixed.start(LocalGrid(group.apps[:2]))
    assert (mixed.result.n, mixed.result.warnings) == (600, [])


def test_the_handler_joins_an_existing_app_and_ignores_the_servers_config(group):
    app = ClientApp()
    app.train()(lambda message, context: "their own")
    assert client_app(app=app) is app
    request, path = wire.request(0, group.study.digest), str(group.config("s0"))
    assert (
        wire.read_reply(app(request, Context(0, 0, {"bfi-site": path}, RecordDict(), {})))[0]
        == "s0"
    )
    assert wire.read_reply(app(request, Context(0, 0, {}, RecordDict(), {"bfi-site": path}))) == (
        "",
        "bad_setup",
    )
    request.metadata.message_type = "train"
    assert app(request, None) == "their own"

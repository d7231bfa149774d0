"""`confirm` with real sites and a real trustee: by file, on a Grid, and through `run`."""

import json
import shutil
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from briefing_helpers import details, unwrapped
from confirm_helpers import Confirmed, in_mode
from federation import WITH_IDS, numbered
from flwr.app import Context, RecordDict
from helpers import cli, hospitals, study, warned
from numpy.testing import assert_allclose

from bfi_flower import BFIStrategy, client_app, simulate
from bfi_flower.flower import apps, wire
from bfi_flower.flower.client import trustee_app
from bfi_flower.flower.grid import LocalGrid
from bfi_flower.site.own_terms import site_terms
from bfi_flower.site.site import Site

pytestmark = pytest.mark.without_commitments

TABLES = hospitals(count=4, n=60)
MODEL = study(formula="y ~ x + z", confirm=2)


@pytest.fixture
def group(monkeypatch):
    monkeypatch.setattr("bfi_flower.flower.courier._POLL_SECONDS", 0.001)
    return Confirmed(TABLES, WITH_IDS)


def grid(group, names=TABLES):
    trustee = [trustee_app("trustee.toml")] if group.study.has_trustee else []
    return LocalGrid([*(client_app(group.config(name)) for name in names), *trustee])


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_by_file_it_takes_one_approval_and_gives_the_simulated_result(group, mode):
    result = group.begin(in_mode(MODEL, mode)).finish()
    expected = simulate(MODEL.replace(privacy={"mode": mode}), TABLES)
    assert result.converged and result.rounds == expected.rounds == 3
    assert_allclose(result.params, expected.params, atol=1e-6)
    assert result.warnings == expected.warnings


def test_the_approval_shows_the_follow_ups_and_what_they_send(group):
    group.publish(in_mode(MODEL, "trustee"))
    for shown in (details(group, "s0"), unwrapped(group.approve("--details").out)):
        assert "the log-likelihood at the anchor" in shown.partition("up to 2 follow-ups")[2]
    group.publish(group.study.replace(confirm=0))
    assert "follow-up" not in details(group, "s0") + group.approve("--details").out


def test_a_site_that_is_gone_or_has_another_export_leaves_the_last_result(group):
    group.begin(MODEL).next_round()
    group.ask("request", ["s0", "s1", "s2"])
    group.export("s3", numbered(hospitals(count=4, n=90))["s3"])
    refused = group.answer("request", "s3")
    assert refused.status == 3 and "restore the export" in refused.err
    Path(group.folder, "stray.bfi").write_bytes(
        group.publish(study()).payload("s0").read_bytes()  # of another study
    )
    group.publish(MODEL, approve=False)
    assert group.combined().status == 0 and group.result.converged is False
    assert warned(group.result, "not confirmed", "site s3") and warned(group.result, "stray.bfi")
    assert_allclose(group.result.params, simulate(MODEL.replace(confirm=0), TABLES).params)

    group.export("s3", numbered(TABLES)["s3"])
    group.ask("request", ["s3"])
    assert group.finish().converged


def test_a_sites_own_terms_are_those_of_the_pooled_fit(group):
    model = MODEL.replace(heterogeneity={"Intercept": "site"})
    terms = site_terms(Site(group.config("s1")), group.begin(in_mode(model, "masked")).finish())
    rows = pd.concat(TABLES, names=["site", "row"]).reset_index()
    pooled = smf.logit("y ~ 0 + site + x + z", rows).fit(disp=0)
    assert_allclose(
        terms.iloc[0, :2], [pooled.params["site[s1]"], pooled.bse["site[s1]"]], atol=2e-3
    )


def test_a_small_site_that_failed_in_secret_adds_nothing_to_a_follow_up_either(group):
    group.enrol(numbered({"tiny": TABLES["s0"][:2].assign(x="unreadable")}), WITH_IDS)
    result = group.begin(in_mode(MODEL, "trustee")).finish()
    assert result.converged and result.n == 240 and warned(result, "added nothing")


def test_a_site_that_missed_the_first_sum_is_not_asked(group):
    group.publish(in_mode(MODEL, "trustee")).approve()

    def late(message, context):
        if wire.requested_round(message):
            return client_app(group.config("s3"))(message, context)
        return wire.reply(message, "s3", "not_approved")

    strategy = BFIStrategy(group.study, group.key, payloads="in", wait=0)
    strategy.start(LocalGrid([*grid(group, ["s0", "s1", "s2"])._apps, late]))
    assert strategy.result.converged and list(strategy.result.left_out) == ["s3"]
    assert not Path("s3/s3.ledger.jsonl").exists()


class Killed(BaseException):
    pass


def test_a_strategy_that_is_killed_after_any_answer_loses_nothing(group):
    group.publish(in_mode(MODEL, "trustee"), ["s0", "s1", "s2"]).approve()
    seen = set()

    def dying(app):
        def answer(message, context):
            reply = app(message, context)
            payload = wire.read_reply(reply).answer
            if isinstance(payload, bytes) and payload not in seen:
                seen.add(payload)
                raise Killed
            return reply

        return answer

    for _ in range(20):
        strategy = BFIStrategy(group.study, group.key, payloads="in", wait=0)
        try:
            strategy.start(LocalGrid(map(dying, grid(group, group.study.sites)._apps)))
            break
        except Killed:
            continue
    assert strategy.result.converged and len(seen) == 4 * strategy.result.rounds > 4
    assert group.combine("in").json["terms"] == json.loads(strategy.result.to_json())["terms"]


def test_run_goes_through_the_follow_ups_and_again_asks_nobody(group, capsys):
    group.publish(in_mode(MODEL, "trustee")).approve()
    runs = []

    class Link:
        """Runs the real ServerApp on a Grid in this process."""

        def __init__(self, *address):
            self.close, self.failure = lambda: None, lambda run: None

        @contextmanager
        def running(self, fab, config):
            runs.append([])
            with patch("builtins.print", lambda line, **_: runs[-1].append(line)):
                apps.main(grid(group), Context(0, 0, {}, RecordDict(), config))
            yield len(runs)

        def log_lines(self, run):
            return runs[run - 1]

    command = "run", group.file, "--key", group.key, "--superlink", "unused", "--payloads", "in"
    with patch("bfi_flower.flower.private.control.SuperLink", Link):
        first = cli(*command, "--json", "-").json
        assert first["confirmation"] == {"rounds": 3, "converged": True} and len(runs) == 6
        assert cli(*command, "--json", "-").json == first and len(runs) == 6
        shutil.rmtree("in")
        assert cli(*command, "--json", "-").json == first

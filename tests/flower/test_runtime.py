"""A real SuperLink, nginx and nodes, as processes over TLS on 127.0.0.1. The tests share them."""

import base64
import json
import re
import shlex
import shutil
import signal
import ssl
import struct
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import pytest
from deployment import NGINX, TABLES, THREE, Deployment, eventually, steps
from helpers import ROOT, numbers, study
from numpy.testing import assert_allclose
from proxy import HOST

from bfi_flower import fit_site, simulate
from bfi_flower.flower.private.control import SuperLink
from bfi_flower.site.site import Site
from bfi_flower.trustee.trustee import Trustee

pytestmark = pytest.mark.xdist_group("runtime")
MASKED = {"mode": "masked"}
OTHER_APP = """
from pathlib import Path
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

Path("imported").touch()
server = ServerApp()
client = ClientApp()

@server.main()
def main(grid, context):
    large = RecordDict({"weights": ConfigRecord({"values": bytes(2**21)})})
    asked = [Message(large, node, "train.bfi") for node in grid.get_node_ids()]
    print("CODES", [reply.error.code for reply in grid.send_and_receive(asked, timeout=90)])
"""


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("federation")) as net:
        net.follow_the_page()
        net.pages_study, net.pages_commands = net.study, len(net.typed)
        for party in [*THREE, "trustee"]:
            net.await_log(party, "Joined")
        yield net


def approve_in_any_mode(net, sites):
    """The tests share their sites, whose ledgers have a finding for each of the two other modes."""
    for _ in range(2):
        net.approve(sites, "--override", "a test")


def publish_in_any_mode(net, model):
    net.publish(model, approve=False)
    approve_in_any_mode(net, THREE)


def result(net):
    return json.loads((net.home / "result.json").read_text())


def assert_equals_simulate(document, model, sites=THREE):
    expected = simulate(model.replace(sites={}), {name: TABLES[name] for name in sites})
    estimates = expected.table()[["estimate", "sd"]]
    assert_allclose(list(numbers(document).values()), estimates, atol=1e-9, rtol=0)


def ledger(net, site):
    return Site(net.folder(site) / f"{site}.toml").ledger


def assert_one_release_each(net):
    for site in THREE:
        entries = ledger(net, site).entries()
        digests = [entry["digest"] for entry in entries if entry["kind"] == "release"]
        assert digests.count(net.study.digest) == 1


@contextmanager
def mid_round(net, site, *args):
    """`run` is under way: two sites have answered, and this one holds its request unanswered."""
    requests = net.log(site).count("has a request")
    with ledger(net, site).locked():
        net.start_round(*args)
        net.await_log("coordinator", "[2/3]")
        eventually(lambda: net.log(site).count("has a request") > requests)
        yield


def seen_by_the_link(net, done):
    """Its files, and the log that it keeps of this run."""
    run_id = int(re.search(r"Started run (\d+)", done.err)[1])
    with closing(SuperLink(f"127.0.0.1:{net.control_port}", net.link / "ca.crt")) as link:
        log = "\n".join(link.log_lines(run_id)).encode()
    return log + b"".join(path.read_bytes() for path in net.link.rglob("*") if path.is_file())


def test_the_page_gives_the_result_of_the_main_road_in_18_commands(net):
    assert net.study == net.pages_study and net.pages_commands + 1 <= 18
    assert (net.study.method, net.study.privacy.noise) == ("refined", 1)
    done = net.round("--payloads", "main-road")
    assert (done.status, "[3/3]" in done.err) == (0, True), done.err
    plain = net.study.replace(sites={}, privacy={"mode": "trustee"})
    expected = simulate(plain, {name: TABLES[name] for name in THREE})
    estimates = [estimate for estimate, _ in numbers(result(net)).values()]
    assert 0 < max(abs(estimates - expected.params) / expected.bse) < 0.5  # the trustee's noise


def test_the_link_sees_no_number_of_a_sealed_study(net):
    publish_in_any_mode(net, study(name="sealed"))
    done = net.round()
    assert (done.status, "[3/3]" in done.err) == (0, True), done.err
    assert_equals_simulate(result(net), net.study)
    assert {target for _, target in net.proxy.asked} == {f"{HOST}:{net.public_port}"}
    assert {user for user, _ in net.proxy.asked} >= {*THREE, "trustee"}

    seen, payloads = seen_by_the_link(net, done), list(net.home.glob("payloads/*/*.bfi"))
    assert len(payloads) == 3
    for path in payloads:
        assert base64.b64encode(path.read_bytes()) in seen  # so the search does see the traffic
        seen += path.read_bytes()
    assert (net.home / "coordinator.key").read_bytes().strip()[-40:] not in seen
    fits = [fit_site(net.study, TABLES[name]) for name in THREE]
    secret = [x for fit in fits for x in (*fit.theta_hat, *fit.A_hat[0])]
    for x in secret + [each[0] for each in numbers(result(net)).values()]:
        forms = struct.pack("<d", x), struct.pack(">d", x), repr(float(x))[:11].encode()
        assert not any(form in seen for form in forms)


@pytest.mark.skipif(not NGINX, reason="needs nginx")
def test_the_proxy_passes_only_the_fleet_routes(net):
    def post(port, path, content=b""):
        trust = ssl.create_default_context(cafile=net.link / "ca.crt")
        trust.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13
        with httpx.Client(verify=trust, trust_env=False) as client:
            url, target = f"https://127.0.0.1:{port}", {"target": path.encode()}
            return client.post(url, content=content, extensions=target).status_code

    assert f"{HOST}:{net.port}" in net.log("north")
    assert post(net.control_port, "/v1/control/list-runs") not in (403, 404)
    for path in (
        "/v1/control/list-runs",
        "/v1/runtime/get-nodes",
        "/v1/fleet/../control/list-runs",
        "/v1/fleet/%2e%2e/control/list-runs",
    ):
        assert post(net.port, path) == 403
    done = net.round("--superlink", f"127.0.0.1:{net.port}", "--payloads", "none")
    assert (done.status, "not the hospitals' proxy" in done.err) == (2, True)


def test_a_wrong_ca_and_an_unenrolled_node_are_told_so(net):
    def serve(*args):
        done = net.command("guest", "site", "serve", "--config", "guest.toml", *flags, *args)
        assert done.status == 2
        return done.err

    flags = ["--superlink", f"{HOST}:{net.public_port}"]
    net.command("guest", "site", "init", "guest", "--data", net.home / "sample.csv")
    net.command("guest", "link", "init", "--host", "127.0.0.1", "--out", "other")
    other = net.folder("guest") / "other/ca.crt"
    assert "wrong CA" in serve("--root-certificates", other)
    assert "wrong CA" in net.round("--root-certificates", other, "--payloads", "none").err
    assert "not enrolled" in serve("--root-certificates", net.link / "ca.crt")
    (net.folder("guest") / "guest.node.key").unlink()
    assert "--node-key" in serve("--root-certificates", net.link / "ca.crt", "--port", "0")


def test_another_app_is_refused_without_being_imported(net):
    Path("other").mkdir()
    Path("other/harmless.py").write_text(OTHER_APP)
    Path("other/pyproject.toml").write_text(
        '[project]\nname = "bfi-flower"\nversion = "0.1.0"\n'
        '[tool.flwr.app]\npublisher = "bfi-flower"\n'
        'components = { serverapp = "harmless:server", clientapp = "harmless:client" }'
    )
    command = ["flwr", "run", Path("other").resolve(), "--stream"]
    assert "CODES [7, 7, 7, 7]" in net.run("coordinator", *command, home="coordinator/link")
    assert [path.parent for path in net.root.rglob("imported")] == [net.link]
    assert not [path for name in THREE for path in net.folder(name).rglob("harmless*")]


def test_refusals_and_a_broken_file_send_only_a_code(net):
    net.publish(study(name="unapproved"), approve=False)
    net.approve(["north"])
    export = net.folder("north") / "export.csv"
    TABLES["north"].assign(g="Jansen").to_csv(export, index=False)
    done = net.round("--wait", 0)
    TABLES["north"].to_csv(export, index=False)
    assert (done.status, done.out) == (4, "")
    assert "north failed: its data" in done.err
    assert "south refused: its steward has not approved" in done.err
    assert "Jansen" not in done.err and b"Jansen" not in seen_by_the_link(net, done)
    assert "Jansen" in net.log("north")


def test_plain_flwr_run_on_the_repository_in_masked_mode(net):
    publish_in_any_mode(net, study(privacy=MASKED))
    shutil.copy(net.home / "study.toml", net.link)
    ((run, combine),) = steps("Plain `flwr run`", "reference/flower.md")
    *command, _, log = (ROOT if word == "." else word for word in shlex.split(run))
    (net.home / log).write_text(net.run("coordinator", *command, home="coordinator/link"))
    (folder,) = net.link.glob("payloads/*")
    for source in (log, folder):
        words = [source if word == log else word for word in shlex.split(combine)[1:]]
        document = net.command("coordinator", *words, "--json", "-").json
        assert_equals_simulate(document, study(privacy=MASKED))


def test_a_site_that_is_killed_mid_round_rejoins_at_once_and_is_asked_again(net):
    publish_in_any_mode(net, study(name="restart"))
    with mid_round(net, "south"):
        net.kill("south")
    net.restart("south")
    assert net.processes.pop("coordinator").wait(120) == 0, net.log("coordinator")
    assert "Trying again" not in net.log("south")
    assert_equals_simulate(result(net), study())
    assert_one_release_each(net)


def test_a_site_whose_upload_is_interrupted_in_every_way_is_in_the_result(net):
    publish_in_any_mode(net, study(name="upload"))
    before = len(net.log("east"))
    # The link gets the announcement, but east never hears so. Then the proxy refuses an object.
    # Of the three objects the last arrives, and again east does not hear it.
    net.proxy.faults = {
        "push-messages": ["mute"],
        "push-object": ["403 Forbidden", None, None, "mute"],
    }
    done = net.round("--wait", 0, "--timeout", 100)
    assert (done.status, "[3/3]" in done.err) == (0, True), done.err
    assert not any(net.proxy.faults.values())
    assert_equals_simulate(result(net), study())
    assert_one_release_each(net)
    early, refusal, _ = net.log("east")[before:].partition("was refused (403 Forbidden)")
    assert refusal and "Sent" not in early and f"proxy http://{net.proxy.address}" in early
    assert "s3cret" not in net.log("east")


def test_after_ctrl_c_the_next_run_goes_on_from_the_saved_payloads(net):
    publish_in_any_mode(net, study(name="interrupted", privacy=MASKED))
    with mid_round(net, "south"):
        assert net.kill("coordinator", signal.SIGINT) != 0
    assert net.kill("north", signal.SIGTERM) == 0
    sent = net.log("east").count("Sent a sealed payload")
    done = net.round()
    net.restart("north")
    assert (done.status, "saved payloads of east, north" in done.err) == (0, True), done.err
    assert net.log("east").count("Sent a sealed payload") == sent
    assert_equals_simulate(result(net), study(privacy=MASKED))
    assert_one_release_each(net)


def test_after_a_kill_of_the_link_the_nodes_rejoin_and_one_more_run_completes(net):
    publish_in_any_mode(net, study(name="link down"))
    with mid_round(net, "south"):
        net.kill("link")
        assert net.processes.pop("coordinator").wait(120) == 2
    net.restart("link")
    net.await_log("link", "The link is up")
    done = net.round()
    assert done.status == 0, done.err
    assert_equals_simulate(result(net), study())
    assert_one_release_each(net)


def add_the_trustee(net):
    """To the present study."""
    net.type("coordinator", "bfi-flower enrol study.toml trustee.pub")
    net.send_out("trustee")
    net.type("trustee", net.join_trustee[0])


def test_trustee_mode_with_a_site_down_and_a_kill_of_the_trustee_and_the_coordinator(net):
    model = study(name="trustee", method="refined", privacy={"mode": "trustee"})
    net.new_site("west")
    net.publish(model, [*THREE, "west"], approve=False)
    net.send_out("west")
    net.await_log("link", "Enrolled west")
    net.type("west", net.join[1])

    add_the_trustee(net)
    net.await_log("west", "Joined")
    net.kill("west")  # the SuperLink still counts it as online
    approve_in_any_mode(net, THREE)

    requests = net.log("trustee").count("has a request")
    with Trustee(net.folder("trustee") / "trustee.toml").ledger.locked():
        net.start_round("--wait", 0, "--timeout", 200)
        net.await_log("coordinator", "Asking the trustee")  # which is sooner than --timeout
        eventually(lambda: net.log("trustee").count("has a request") == requests + 2)
        net.kill("coordinator")
        net.kill("trustee")
    net.restart("trustee")
    net.await_log("trustee", "Joined")
    done = net.round("--wait", 0)
    assert done.status == 0, done.err
    assert result(net)["sites"]["left_out"] == [{"site": "west", "reason": "no answer"}]
    assert_equals_simulate(result(net), model)
    assert_one_release_each(net)
    entries = Trustee(net.folder("trustee") / "trustee.toml").ledger.entries()
    openings = [entry["digest"] for entry in entries if entry["kind"] == "opening"]
    assert openings.count(net.study.digest) == 1
    assert not list(net.home.glob("payloads/*/*.request"))


def test_a_site_that_approves_late_is_in_the_sum(net):
    model = study(name="late", method="refined", privacy={"mode": "trustee"})
    net.publish(model, approve=False)
    add_the_trustee(net)
    approve_in_any_mode(net, ["north", "east"])
    net.start_round()
    net.await_log("coordinator", "south refused: its steward has not approved")
    approve_in_any_mode(net, ["south"])
    assert net.processes.pop("coordinator").wait(120) == 0, net.log("coordinator")
    assert_equals_simulate(result(net), model)
    assert_one_release_each(net)

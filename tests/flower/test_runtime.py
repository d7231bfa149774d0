"""A real SuperLink and three SuperNodes, as processes over TLS on 127.0.0.1."""

import base64
import json
import shutil
import struct
from pathlib import Path

import pytest
from helpers import ROOT, Consortium, hospitals, numbers, study
from loopback import Loopback, free_port
from numpy.testing import assert_allclose

from bfi_flower import fit_site, simulate

pytestmark = pytest.mark.xdist_group("runtime")
SITES = hospitals()
OTHER_APP = """
from pathlib import Path
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

Path("imported").touch()
server = ServerApp()
client = ClientApp()

@server.main()
def main(grid, context):
    asked = [Message(RecordDict(), node, "train.bfi") for node in grid.get_node_ids()]
    print("CODES", [reply.error.code for reply in grid.send_and_receive(asked, timeout=90)])
"""


def start_proxy(link):
    """The shipped nginx configuration, on loopback. Without nginx the nodes connect directly."""
    if not (nginx := shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")):
        return None
    port, folder = free_port(), link.folder("nginx")
    server = (ROOT / "strategies/nginx.conf").read_text().replace("/etc/bfi-flower", str(link.root))
    server = server.replace("listen 443", f"listen 127.0.0.1:{port}").replace(
        ":8000", f":{link.port}"
    )
    paths = "".join(
        f"{kind}_temp_path {folder};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    head = f"daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}"
    (folder / "nginx.conf").write_text(f"{head} http {{ access_log off; {paths}\n{server} }}")
    link.start("nginx", nginx, "-c", folder / "nginx.conf", "-e", "stderr")
    link.await_port(port)
    return port


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    group = Consortium(tmp_path_factory.mktemp("federation")).enrol(SITES)
    with Loopback(group.root) as link:
        group.link, group.proxy = link, start_proxy(link)
        for name in SITES:
            link.register(name)
            link.serve(name, group.proxy)
        yield group


def run(group, *args):
    command = ["bfi-flower", "run", group.file, "--key", group.key, *group.link.link_flags()]
    return group.link.run("coordinator", *command, "--json", "-", *args, check=False)


def assert_equals_simulate(document, model):
    expected = simulate(model, SITES).table()[["estimate", "sd"]]
    assert_allclose(list(numbers(document).values()), expected, atol=1e-9, rtol=0)


def left_on_superlink(group):
    return b"".join(
        path.read_bytes() for path in (group.root / "superlink").rglob("*") if path.is_file()
    )


def test_the_round_equals_simulate_and_leaves_no_number_on_the_superlink(group):
    done = run(group.publish(study()))
    assert done.returncode == 0, done.stderr
    assert "[3/3]" in done.stderr
    assert_equals_simulate(json.loads(done.stdout), study())

    left = left_on_superlink(group)
    for name in SITES:
        # The search does see the traffic, though SQLite may split a value between pages.
        payload = group.payload(name).read_bytes()
        stored = base64.b64encode(payload)
        assert sum(stored[i : i + 32] not in left for i in range(0, len(stored), 32)) <= 2
        left += payload
    assert group.key.read_bytes().strip()[-40:] not in left
    fits = [fit_site(study(), group.root / name / "a.csv") for name in SITES]
    secret = [x for fit in fits for x in (*fit.theta_hat, *fit.A_hat[0])]
    for x in secret + [each[0] for each in numbers(json.loads(done.stdout)).values()]:
        assert not any(
            form in left
            for form in (struct.pack("<d", x), struct.pack(">d", x), repr(float(x))[:11].encode())
        )


def test_another_app_is_refused_without_being_imported(group):
    Path("other").mkdir()
    Path("other/harmless.py").write_text(OTHER_APP)
    Path("other/pyproject.toml").write_text(
        '[project]\nname = "bfi-flower"\nversion = "0.1.0"\n'
        '[tool.flwr.app]\npublisher = "bfi-flower"\n'
        'components = { serverapp = "harmless:server", clientapp = "harmless:client" }'
    )
    done = group.link.run("coordinator", "flwr", "run", Path("other").resolve(), "loop", "--stream")
    assert "CODES [7, 7, 7]" in done.stdout
    assert [path.parent.name for path in group.root.rglob("imported")] == ["superlink"]
    assert not [path for name in SITES for path in (group.root / name).rglob("harmless*")]


def test_refusals_and_a_broken_file_send_only_a_code(group):
    group.publish(study(name="unapproved"), approve=False).site("approve", "s0", "--yes")
    group.export("s0", SITES["s0"].assign(g="Jansen"))
    done = run(group)
    group.export("s0", SITES["s0"])
    assert (done.returncode, done.stdout) == (4, "")
    assert (
        "s0 failed: its data" in done.stderr
        and "s2 refused: its steward has not approved" in done.stderr
    )
    assert "Jansen" not in done.stderr and b"Jansen" not in left_on_superlink(group)
    assert "Jansen" in (group.root / "s0/log.txt").read_text()


def test_plain_flwr_run_on_the_repository_in_masked_mode(group):
    model = study(privacy={"mode": "masked"})
    config = f"study='{group.publish(model).file}'"
    log = group.link.run(
        "coordinator", "flwr", "run", ROOT, "loop", "--stream", "-c", config
    ).stdout
    Path("run.log").write_text(log)
    assert_equals_simulate(group.combine("run.log").json, model)
    assert_equals_simulate(
        group.combine(*(group.root / "superlink/payloads").iterdir()).json, model
    )


def test_the_proxy_passes_only_the_fleet_routes(group):
    if not group.proxy:
        pytest.skip("needs nginx")
    assert group.link.post(group.link.port, "/v1/control/list-runs") not in (403, 404)
    for path in (
        "/v1/control/list-runs",
        "/v1/runtime/get-nodes",
        "/v1/fleet/../control/list-runs",
        "/v1/fleet/%2e%2e/control/list-runs",
    ):
        assert group.link.post(group.proxy, path) == 403
    command = [
        "bfi-flower",
        "run",
        group.publish(study()).file,
        "--key",
        group.key,
        *group.link.link_flags(group.proxy),
    ]
    done = group.link.run("coordinator", *command, check=False)
    assert (done.returncode, "not the hospitals' proxy" in done.stderr) == (2, True)


def test_a_site_that_is_down_is_named_and_its_file_completes_the_study(group):
    group.link.stop("s2")
    done = run(
        group.publish(study(name="late")),
        "--wait",
        "3",
        "--timeout",
        "25",
        "--payloads",
        group.root / "in",
    )
    assert json.loads(done.stdout)["sites"]["left_out"] == [{"site": "s2", "reason": "no answer"}]
    assert_equals_simulate(group.combine(group.root / "in", group.payload("s2")).json, study())
    assert_equals_simulate(json.loads(run(group, group.payload("s2")).stdout), study())

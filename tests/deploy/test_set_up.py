"""`site init`, `link init` and `enrol`, and the faults that need no SuperLink."""

import socket
import ssl
import stat
import threading
from contextlib import contextmanager, suppress
from datetime import timedelta
from importlib.metadata import version
from pathlib import Path

import pytest
from helpers import ROOT, cli, patients

from bfi_flower import Study
from bfi_flower.deploy import templates
from bfi_flower.deploy.link_folder import LinkFolder
from bfi_flower.deploy.public_file import PublicFile
from bfi_flower.deploy.trust import address_in
from bfi_flower.site.site import Site

STUDY = """# Agreed on Monday.
name = "test"  # keep this
family = "binomial"
formula = "y ~ x"
"""


def succeed(line, *more):
    done = cli(*line.split(), *more)
    assert done.status == 0, done.err
    return done


def fails(line, words):
    done = cli(*line.split())
    assert (done.status, words in done.err) == (2, True), done.err


@pytest.fixture
def parties():
    patients().to_csv("export.csv", index=False)
    Path("study.toml").write_text(STUDY)
    succeed("keygen coordinator --out boss")
    succeed("link init --host 127.0.0.1 --out link")
    for name in ("north", "east"):
        succeed(f"site init {name} --data export.csv")


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_version():
    assert succeed("--version").out.split()[:2] == ["bfi-flower", version("bfi-flower")]


def test_secrets_are_private_and_nothing_is_overwritten(parties):
    keys = list(Path().rglob("*.key"))
    assert len(keys) == 7 and {stat.S_IMODE(key.stat().st_mode) for key in keys} == {0o600}
    before = files()
    fails("site init north --data export.csv", "never overwritten")
    fails("site init west --data missing.csv", "Cannot read missing.csv")
    fails("link init --host 127.0.0.1 --out link", "never overwritten")
    fails("link init --host https://link.example.org --out new", "no https://")
    fails("link init --host link.example.org --port 8000 --out new", "two ports")
    fails("link serve nowhere", "link init")
    fails("site serve --config north.toml", "Put the link's ca.crt there")
    fails("site serve --config north.toml --root-certificates link/server.pem", "--superlink")
    fails("site serve --config north.toml --root-certificates north.pub", "no PEM certificate")
    fails(
        "site serve --config north.toml --root-certificates link/ca.crt --node-key north.key",
        "not a node key",
    )
    assert files() == before


def test_any_name_and_folder_will_do(parties):
    name, folder = 'St. "Zoë" / Noord', Path("my 100% folder")
    succeed("site init --data export.csv --out", folder, name)
    (public,), (config,) = folder.glob("*.pub"), folder.glob("*.toml")
    succeed("enrol study.toml boss.pub --link link", public)
    site, study = Site(config), Study.load("study.toml")
    assert study.sites == {name: {"key": site.key.public.line()}} and site.rows(study).n == 200
    (service,) = folder.glob("*.service")
    assert f'site serve --config "{config.absolute()}"'.replace("%", "%%") in service.read_text()


@pytest.mark.parametrize(
    "roster",
    [
        "",
        '[sites.north]\nregion = "a"\n[coordinator]\n[prior]\nprecision = 0.1\n',
        'sites = { north = { region = "a" } }\n',
        'sites.north.region = "a"\ncoordinator.key = "..."\n',
        '[sites]\nnorth = { region = "a" }\n',
    ],
)
def test_enrol_adds_keys_and_keeps_the_rest(parties, roster):
    Path("study.toml").write_text(STUDY + roster)
    succeed("keygen site --out south")
    done = succeed("enrol study.toml boss.pub north.pub east.pub south.pub --link link")
    study = Study.load("study.toml")
    assert Path("study.toml").read_text().startswith(STUDY)
    assert study.coordinator.key == Path("boss.pub").read_text().strip()
    for name in ("north", "east", "south"):
        key = PublicFile.load(Path(f"{name}.pub")).key
        assert study.sites[name]["key"] == key.line() and key.fingerprint in done.err
    assert study.sites["north"].get("region") == ("a" if roster else None)
    assert sorted(path.stem for path in Path("link/nodes").iterdir()) == ["east", "north"]
    assert "only by file" in done.err
    before = files()
    succeed("enrol study.toml north.pub --link link")
    assert files() == before


def test_enrol_changes_nothing_when_it_refuses(parties):
    succeed("enrol study.toml boss.pub north.pub --link link")
    succeed("site init north --data export.csv --out again")
    succeed("keygen trustee --out trustee")
    text = Path("north.pub").read_text()
    Path("twin.pub").write_text(text.replace('"north"', '"twin"'))
    Path("cut.pub").write_text(text[:-20] + '"')
    before = files()
    for given, words in {
        "again/north.pub": "--replace",
        "north.pub again/north.pub --replace": "Two of the files",
        "twin.pub": "the same key",
        "cut.pub": "not a node's public",
        "north.key": "is a secret key",
        "north.node.key": "is a secret key",
        "north.toml": "unknown key 'data'",
        "export.csv": "not valid TOML",
        "trustee.pub": 'needs mode = "trustee"',
    }.items():
        fails(f"enrol study.toml east.pub {given} --link link", words)
    assert files() == before
    succeed("enrol study.toml again/north.pub --replace --link link")
    assert Path("link/nodes/north.pub").read_text().strip() in Path("again/north.pub").read_text()


@pytest.mark.parametrize(
    ("host", "address", "listen"),
    [
        ("link.example.org", "link.example.org:443", "443"),
        ("localhost", "localhost:443", "127.0.0.1:443"),
        ("::1", "[::1]:443", "[::1]:443"),
    ],
)
def test_the_cas_certificate_names_the_address(host, address, listen):
    succeed(f"link init --host {host} --port 443 --out link")
    assert address_in(Path("link/ca.crt")) == address
    assert f"listen {listen} ssl;" in Path("link/nginx.conf").read_text()
    assert "CAP_NET_BIND_SERVICE" in Path("link/bfi-link.service").read_text()


def test_the_shipped_samples_are_what_the_commands_write():
    program, user = "/opt/bfi-flower/bin/bfi-flower", "bfi-flower"
    link = [program, "link", "serve", "/etc/bfi-flower"]
    site = [program, "site", "serve", "--config", "/var/lib/bfi-flower/site.toml"]
    for path, text in {
        "strategies/nginx.conf": templates.proxy_server("443", 8000, "/etc/bfi-flower/"),
        "strategies/bfi-link.service": templates.service("bfi-flower link", link, user),
        "clients/bfi-site.service": templates.service("bfi-flower site", site, user),
    }.items():
        assert (ROOT / path).read_text() == text


@contextmanager
def shaking_hands(link):
    """A server that offers the link's certificate to one caller."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(link.certificate, link.key)

    def shake():
        with suppress(OSError), server.accept()[0] as caller:
            context.wrap_socket(caller, server_side=True).close()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=shake, daemon=True).start()
        yield f"--superlink 127.0.0.1:{server.getsockname()[1]} --root-certificates link/ca.crt"


def test_an_expired_certificate_is_named_by_every_command_and_can_be_renewed(parties):
    succeed("enrol study.toml boss.pub north.pub")
    link = LinkFolder(Path("link"))
    link.renew(life=timedelta(hours=1))  # it starts a day back
    for command in ("site serve --config north.toml", "run study.toml --key boss.key"):
        with shaking_hands(link) as flags:
            fails(f"{command} {flags}", "has expired")
    fails("link serve link", "certificate expired on")
    link.renew(life=timedelta(days=10))
    assert "expires on" in link.expiry_warning()
    authority = link.authority.read_bytes()
    succeed("link renew link")
    assert (link.expiry_warning(), link.authority.read_bytes()) == (None, authority)


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as server:
        succeed(f"link init --host 127.0.0.1 --out link --control-port {server.getsockname()[1]}")
        fails("link serve link --no-proxy", "Address already in use")

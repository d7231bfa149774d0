"""Which proxy is taken, and what is said when it is in the way. test_runtime.py has rounds."""

import logging
import socket
import sys
import threading
from contextlib import closing, suppress
from unittest.mock import Mock

import httpx
import pytest
from flwr.app import Context, RecordDict
from helpers import cli, hospitals, study
from loopback import free_ports
from proxy import HOST, PASSWORD, Proxy, inspecting_authority, offering

from bfi_flower import client_app
from bfi_flower.deploy.certificates import Authority
from bfi_flower.deploy.proxy import proxy_for
from bfi_flower.flower import node, wire
from bfi_flower.flower.private.control import SuperLink
from bfi_flower.flower.private.messages import set_message_id
from bfi_flower.flower.route import Route


@pytest.fixture(autouse=True)
def settings(monkeypatch):
    for name in ("https_proxy", "http_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    return monkeypatch.setenv


@pytest.mark.parametrize(
    "host", ["127.0.0.1", "127.8.0.2", "::1", "::ffff:127.0.0.1", "LocalHost", "a.localhost"]
)
def test_loopback_takes_no_proxy(settings, host):
    settings("https_proxy", "proxy.test:3128")
    assert proxy_for(host, 8443) is None and proxy_for("notlocalhost", 8443)


@pytest.mark.parametrize(
    ("exempt", "direct", "proxied"),
    [
        ("link.test", "a.LINK.test", "uplink.test"),
        ("other.test, .link.test", "link.test", "link.test.example"),
        ("*.link.test", "a.link.test", "a.test"),
        ("a.test:8443,b.test:443", "a.test", "b.test"),
        ("https://a.test", "a.test", "b.test"),
        ("192.0.2.0/24", "192.0.2.7", "198.51.100.7"),
        ("::1,[2001:db8::1]", "2001:db8::1", "link.test"),
        ("2001:db8::/48,fe80::1%eth0", "2001:db8::5", "2001:db8:1::5"),
        ("[2001:db8::]/48,,.,[,:", "2001:db8::5", "link.test"),
    ],
)
def test_no_proxy_takes_domains_ports_and_networks(settings, exempt, direct, proxied):
    settings("ALL_PROXY", "proxy.test:3128")
    settings("NO_PROXY", exempt)
    assert proxy_for(direct, 8443) is None
    assert str(proxy_for(proxied, 8443)) == "proxy http://proxy.test:3128 (from all_proxy)"


def test_the_systems_proxy_counts_where_the_environment_has_none(settings, monkeypatch):
    monkeypatch.setattr("urllib.request.getproxies", lambda: {"https": "http://proxy.test:80"})
    monkeypatch.setattr("urllib.request.proxy_bypass", lambda host: host == "near.test")
    assert "the system's settings" in str(proxy_for(HOST, 443))
    assert proxy_for("near.test", 443) is None and proxy_for("localhost", 443) is None
    settings("no_proxy", "*")
    assert proxy_for(HOST, 443) is None


@pytest.mark.parametrize("password", [PASSWORD, "a%40b", "x:y?z", "é ü"])
def test_a_password_is_read_whole_and_never_shown(settings, password):
    settings("https_proxy", f"http://WARD\\anna:{password}@proxy.test:3128/")
    found = proxy_for(HOST, 443)
    assert found.login == ("WARD\\anna", password.replace("%40", "@"))
    assert f"{found} {found!r}".count("http://proxy.test:3128") == 2 and "anna" not in repr(found)
    assert found.parse(found.with_login(), "https_proxy") == found


@pytest.fixture
def server():
    """A port at which TLS is offered under `server.authority`, and nothing more."""

    class Server:
        authority = Authority.generate("another link")

    def shake():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as caller, suppress(OSError):
                    offering(Server.authority).wrap_socket(caller, server_side=True).close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        Server.port = listener.getsockname()[1]
        threading.Thread(target=shake, daemon=True).start()
        yield Server


@pytest.fixture
def proxy(server, settings):
    with Proxy(server.port) as proxy:
        settings("https_proxy", proxy.url("anna"))
        yield proxy


@pytest.fixture
def errors(consortium, server):
    """What a site, the trustee and the coordinator are told."""
    consortium.enrol(hospitals()).publish(study(), approve=False)
    cli("trustee", "init")
    cli("link", "init", "--host", HOST, "--out", "link")

    def told(host=HOST):
        flags = "--superlink", f"{host}:{server.port}", "--root-certificates", "link/ca.crt"
        for command in (
            ["site", "serve", "--config", consortium.config("s0")],
            ["trustee", "serve", "--config", "trustee.toml"],
            ["run", consortium.file, "--key", consortium.key],
        ):
            done = cli(*command, *flags)
            assert done.status == 2 and "s3cret" not in done.err, done.err
            yield done.err

    return told


def test_a_403_and_a_407_name_the_proxy(proxy, errors, settings):
    named = f"The proxy http://{proxy.address} (from https_proxy)"
    proxy.status = "403 Forbidden"
    for text in errors():
        assert f"{named} refuses to connect to {HOST}" in text and "403" in text
    settings("https_proxy", f"http://anna:s3cret@{proxy.address}")
    assert all(f"{named} does not accept the login (407" in text for text in errors())
    settings("https_proxy", proxy.address)
    assert all(f"{named} wants a login (407" in text for text in errors())


def test_an_inspecting_proxy_is_told_from_another_links_ca(proxy, errors):
    for text in errors():
        assert "this is the wrong CA certificate" in text and "inspects" not in text
    proxy.inspected.append("anna")
    for text in errors():
        assert f"the proxy http://{proxy.address}" in text and "signed by CN=Hospital IT" in text
        assert "That proxy probably inspects TLS" in text


def test_inspection_without_any_setting_is_named_too(server, errors):
    server.authority = inspecting_authority()
    assert all("A proxy or firewall on the way" in text for text in errors("127.0.0.1"))


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("socks5://127.0.0.1:1", "is a SOCKS proxy. Run `pip install socksio`"),
        ("socks4://127.0.0.1:1", "cannot be used"),
        ("http://127.0.0.1:port", "cannot be used"),
        ("http://", "cannot be used"),
    ],
)
def test_a_proxy_that_cannot_be_used_is_named(errors, settings, monkeypatch, url, words):
    monkeypatch.setitem(sys.modules, "socksio", None)
    settings("all_proxy", url.replace("//", f"//anna:{PASSWORD}@"))
    assert all(f"The proxy {url} (from all_proxy) {words}" in text for text in errors())


def test_settings_that_httpx_cannot_read_do_not_matter_on_loopback(settings):
    settings("all_proxy", "socks4://127.0.0.1:1")
    settings("no_proxy", "[::1],fd00::/8")
    with closing(SuperLink(f"127.0.0.1:{free_ports(1)[0]}", None)) as link:
        assert not link.is_up()
    assert proxy_for(HOST, 443)  # so the settings are as they were


@pytest.mark.parametrize("status", ["503 Service Unavailable", None])
def test_a_node_outwaits_a_proxy_that_is_down(proxy, server, settings, monkeypatch, status):
    proxy.status, address = status, proxy.address if status else f"127.0.0.1:{free_ports(1)[0]}"
    settings("https_proxy", f"http://anna:{PASSWORD}@{address}")
    said, log = [], logging.Logger("node")
    log.handle = lambda record: said.append(record.getMessage())
    monkeypatch.setattr(node.time, "sleep", sys.exit)
    with pytest.raises(SystemExit):
        node.Node(None, f"{HOST}:{server.port}", None, None, log).serve()
    (text,) = said
    assert f"through the proxy http://{address}" in text and text.endswith("Trying again.")


@pytest.mark.parametrize("fate", ["refused", "not taken"])
def test_a_reply_that_never_arrives_is_never_logged_as_sent(consortium, monkeypatch, fate):
    consortium.enrol(hospitals()).publish(study())
    said, log = [], logging.getLogger("bfi_flower.site")
    monkeypatch.setattr(log, "handle", lambda record: said.append(record.getMessage()))
    monkeypatch.setattr(node, "_UPLOAD_SECONDS", 0)
    request = wire.request(1, consortium.study.digest)
    set_message_id(request, "1")
    reply = client_app(consortium.config("s0"))(request, Context(0, 1, {}, RecordDict(), {}))
    site = node.Node(None, "127.0.0.1:1", None, None, log)
    site._fleet._client = link = Mock()
    link.PushMessages.return_value.objects_to_push = []
    link.PushObject.return_value.stored = False
    link.PushObject.side_effect = httpx.ProxyError("403 Forbidden") if fate == "refused" else None
    with suppress(httpx.ProxyError):
        site._send(reply)
    assert "Made a sealed payload" in said[-2] and "did not" in said[-1]
    assert "Sent" not in "".join(said)


@pytest.mark.parametrize("status", ["200 OK", "302 Found", "403 Forbidden", "413 Too Large"])
def test_a_page_of_the_proxys_own_is_not_taken_for_the_superlinks_answer(status):
    def answer(*_):
        headers = {"content-type": "text/html", "location": f"https://{HOST}/blocked"}
        return httpx.Response(int(status[:3]), headers=headers, text="Blocked")

    route = Route("127.0.0.1:1", None)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(httpx.HTTPError) as caught:
        patch.setattr(httpx.HTTPTransport, "handle_request", answer)
        route.client().post("https://127.0.0.1:1").raise_for_status()
    assert "a proxy or firewall blocks the request" in route.obstacle(caught.value)

"""A hospital's proxy, on 127.0.0.1. It leads only to the test's own ports there.

Loopback addresses bypass a proxy, so the parties ask for HOST, which only this proxy knows.
"""

import base64
import select
import socket
import socketserver
import ssl
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes

from bfi_flower.deploy import certificates

HOST = "link.test"
PASSWORD = "s3cret#p@ss/word"


def inspecting_authority():
    key, name = certificates.generate_key(), x509.Name.from_rfc4514_string("CN=Hospital IT")
    certificate = (
        certificates._draft(name, name, key, certificates.SERVER_LIFE)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .sign(key, hashes.SHA256())
    )
    return certificates.Authority(key, certificate)


def offering(authority):
    """A server's TLS context, with a certificate for HOST."""
    context, key = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), certificates.generate_key()
    with tempfile.TemporaryDirectory() as folder:
        certificates.save_key(key, Path(folder, "key"))
        certificates.save_certificate(authority.issue(key, HOST), Path(folder, "pem"))
        context.load_cert_chain(Path(folder, "pem"), Path(folder, "key"))
    return context


class Proxy(socketserver.ThreadingTCPServer):
    """It wants a login, and tunnels to `ports` of HOST.

    asked: each CONNECT, as the user and the target.
    status: answers every CONNECT, if set.
    inspected: the users whose TLS it opens, under `authority`.
    faults: by route, what befalls the next inspected requests for it, one each: "cut" before the
        request is passed on, "mute" after that, or the status of a page of the proxy's own.
    """

    daemon_threads = True

    def __init__(self, *ports):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.ports, self.asked, self.status, self.inspected, self.faults = ports, [], None, [], {}
        self.authority = inspecting_authority()
        self.context = offering(self.authority)
        self.address = f"127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def url(self, user):
        return f"http://{user}:{PASSWORD}@{self.address}"

    def trusted_by(self, ca_file):
        pem = self.authority.certificate.public_bytes(certificates.Encoding.PEM)
        ca_file.write_bytes(ca_file.read_bytes() + pem)


def _read(stream):
    """One HTTP message: the words of its first line, its headers, and all its bytes."""
    lines = [stream.readline()]
    while lines[-1].strip():
        lines.append(stream.readline())
    if len(lines) == 1:
        raise ConnectionError
    pairs = (line.decode().partition(":") for line in lines[1:])
    headers = {name.lower(): value.strip() for name, _, value in pairs}
    body = stream.read(int(headers.get("content-length", 0)))
    return lines[0].decode().split(), headers, b"".join(lines) + body


def _page(status):
    return f"HTTP/1.1 {status}\r\nContent-Type: text/html\r\nContent-Length: 3\r\n\r\nNo.".encode()


class _Handler(socketserver.StreamRequestHandler):
    def handle(self):
        with suppress(OSError):
            self._connect(self.server)

    def _connect(self, proxy):
        (_, target, _), headers, _ = _read(self.rfile)
        login = base64.b64decode(headers.get("proxy-authorization", "").removeprefix("Basic "))
        user, _, password = login.decode().partition(":")
        proxy.asked.append((user, target))
        port = {f"{HOST}:{each}": each for each in proxy.ports}.get(target)
        if password != PASSWORD:
            return self.wfile.write(_page("407 Proxy Authentication Required"))
        if proxy.status or port is None:
            return self.wfile.write(_page(proxy.status or "403 Forbidden"))
        with socket.create_connection(("127.0.0.1", port)) as server:
            self.wfile.write(b"HTTP/1.1 200 Connected\r\n\r\n")
            return self._inspect(server) if user in proxy.inspected else self._tunnel(server)

    def _tunnel(self, server):
        other = {self.request: server, server: self.request}
        while True:
            for end in select.select(list(other), [], [])[0]:
                if not (data := end.recv(2**16)):
                    return
                other[end].sendall(data)

    def _inspect(self, server):
        trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
        with (
            self.server.context.wrap_socket(self.request, server_side=True) as client,
            trusting.wrap_socket(server) as server,
            client.makefile("rb") as requests,
            server.makefile("rb") as responses,
        ):
            while True:
                (_, path, _), _, request = _read(requests)
                faults = self.server.faults.get(path.rpartition("/")[2])
                fault = faults.pop(0) if faults else None
                if fault == "cut":
                    return
                if fault not in (None, "mute"):
                    return client.sendall(_page(fault))
                server.sendall(request)
                response = _read(responses)[2]
                if fault == "mute":
                    return
                client.sendall(response)

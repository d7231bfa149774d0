"""A SuperLink and its SuperNodes as processes on 127.0.0.1, with TLS and node authentication."""

import ipaddress
import os
import socket
import ssl
import subprocess
import sysconfig
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

import httpx
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def write_certificate(folder: Path) -> None:
    """A self-signed certificate for 127.0.0.1, which is its own CA."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=loopback")
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder(
            name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1)
        )
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    (folder / "server.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
    (folder / "server.key").write_bytes(
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    )


class Loopback:
    """A context manager. Each process has a folder of its own under `root`, with its log.txt."""

    def __init__(self, root: Path) -> None:
        self.root, self.port = root, free_port()
        self.address, self.certificate = f"127.0.0.1:{self.port}", root / "server.pem"
        self.processes: dict[str, subprocess.Popen] = {}

    def __enter__(self) -> Self:
        write_certificate(self.root)
        (self.folder("coordinator") / "config.toml").write_text(
            f"[superlink.loop]\naddress = '{self.address}'\n"
            f"root-certificates = '{self.certificate}'\n"
        )
        tls = "--ssl-ca-certfile ../server.pem --ssl-certfile ../server.pem"
        tls += " --ssl-keyfile ../server.key"
        flags = (
            "--enable-supernode-auth --database state.db --disable-runtime-dependency-installation"
        )
        self.start(
            "superlink",
            *f"flower-superlink --host 127.0.0.1 --port {self.port} {tls} {flags}".split(),
        )
        try:
            self.await_port(self.port)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for name in reversed(list(self.processes)):
            self.stop(name)

    def folder(self, name: str) -> Path:
        (self.root / name).mkdir(exist_ok=True)
        return self.root / name

    def _options(self, name: str) -> dict:
        environment = os.environ | {
            "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
            "FLWR_HOME": str(self.folder(name)),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }
        return {"cwd": self.folder(name), "env": environment, "stdin": subprocess.DEVNULL}

    def start(self, name: str, *command: str | Path) -> None:
        with open(self.folder(name) / "log.txt", "ab") as log:
            self.processes[name] = subprocess.Popen(
                command, stdout=log, stderr=log, **self._options(name)
            )

    def stop(self, name: str) -> None:
        process = self.processes.pop(name)
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(15)
        process.kill()

    def run(
        self, name: str, *command: str | Path, check: bool = True
    ) -> subprocess.CompletedProcess:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=240, **self._options(name)
        )
        if check and done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stdout}\n{done.stderr}")
        return done

    def post(self, port: int, path: str) -> int:
        trust = ssl.create_default_context(cafile=self.certificate)
        with httpx.Client(verify=trust, trust_env=False) as client:
            return client.post(
                f"https://127.0.0.1:{port}", extensions={"target": path.encode()}
            ).status_code

    def await_port(self, port: int) -> None:
        for _ in range(300):
            with suppress(httpx.TransportError):
                self.post(port, "/health")
                return
            time.sleep(0.2)
        raise TimeoutError(f"Nothing answers on port {port}; see the logs under {self.root}.")

    def register(self, site: str) -> None:
        """Give the site a node key, as `ssh-keygen -t ecdsa -b 384` would, and enrol it."""
        key, path = ec.generate_private_key(ec.SECP384R1()), self.folder(site) / "node"
        path.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()))
        public = path.with_suffix(".pub")
        public.write_bytes(key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH))
        self.run("coordinator", "flwr", "supernode", "register", public, "loop")

    def link_flags(self, port: int | None = None) -> list[str | Path]:
        return [
            "--superlink",
            f"127.0.0.1:{port or self.port}",
            "--root-certificates",
            self.certificate,
        ]

    def serve(self, site: str, port: int | None = None) -> None:
        command = ["bfi-flower", "site", "serve", "--config", "site.toml", "--node-key", "node"]
        self.start(site, *command, *self.link_flags(port))

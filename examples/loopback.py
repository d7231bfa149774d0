"""A stock SuperLink and its nodes as processes on 127.0.0.1, with TLS and node authentication."""

import io
import os
import socket
import subprocess
import sysconfig
import time
from contextlib import chdir, closing, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Self

from bfi_flower.cli.main import main
from bfi_flower.deploy import node_keys
from bfi_flower.deploy.link_folder import LinkFolder
from bfi_flower.flower.private.control import SuperLink


def free_ports(count: int) -> list[int]:
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports


class Machines:
    """A context manager. Each process has a folder of its own under `root`, with its log.txt."""

    def __init__(self, root: Path) -> None:
        os.environ["NO_PROXY"] = os.environ["no_proxy"] = "127.0.0.1"
        self.root = root
        self.processes: dict[str, subprocess.Popen] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """The nodes together, and then the SuperLink, at which they sign off."""
        self.stop(*(name for name in self.processes if name != "link"))
        self.stop(*self.processes)

    def folder(self, name: str) -> Path:
        (self.root / name).mkdir(exist_ok=True)
        return self.root / name

    def _options(self, name: str, home: str | None = None) -> dict:
        environment = os.environ | {
            "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
            "FLWR_HOME": str(self.folder(home or name)),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        }
        return {"cwd": self.folder(name), "env": environment, "stdin": subprocess.DEVNULL}

    def start(self, name: str, *command: str | Path) -> None:
        with open(self.folder(name) / "log.txt", "wb") as log:
            self.processes[name] = subprocess.Popen(
                command, stdout=log, stderr=log, **self._options(name)
            )

    def stop(self, *names: str) -> None:
        processes = [self.processes.pop(name) for name in names]
        for process in processes:
            process.terminate()
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(15)
            process.kill()

    def bfi_flower(self, name: str, *words: str | Path) -> str:
        """As `run`, for a `bfi-flower` command that ends. In this process it starts at once."""
        output = io.StringIO()
        with chdir(self.folder(name)), redirect_stdout(output), redirect_stderr(output):
            try:
                main([str(word) for word in words])
            except SystemExit as stop:
                if stop.code:
                    raise RuntimeError(f"{words} failed:\n{output.getvalue()}") from None
        return output.getvalue()

    def run(self, name: str, *command: str | Path, home: str | None = None) -> str:
        """The command's output. `home` is the folder that holds Flower's config.toml."""
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=240, **self._options(name, home)
        )
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stdout}\n{done.stderr}")
        return done.stderr + done.stdout


class Loopback(Machines):
    """Machines around a SuperLink such as a Flower user has already: on a database, no proxy."""

    def __enter__(self) -> Self:
        self.link = link = LinkFolder.create(self.folder("link"), "127.0.0.1", *free_ports(2))
        self.start(
            "link",
            *f"flower-superlink --host 127.0.0.1 --port {link.settings.control_port}".split(),
            *("--ssl-ca-certfile", link.authority),
            *("--ssl-certfile", link.certificate, "--ssl-keyfile", link.key),
            *("--enable-supernode-auth", "--database", "state.db"),
            "--disable-runtime-dependency-installation",
        )
        return self

    def register(self, site: str) -> None:
        """What `flwr supernode register` would do, for the node key that `site init` wrote."""
        key = node_keys.load(self.folder(site) / f"{site}.node.key")
        with closing(SuperLink(self.link.settings.control_address, self.link.authority)) as control:
            while not control.is_up():
                if self.processes["link"].poll() is not None:
                    raise RuntimeError((self.folder("link") / "log.txt").read_text())
                time.sleep(0.2)
            control.enrol(key.public_key())

    def link_flags(self) -> list[str | Path]:
        address = self.link.settings.control_address
        return ["--superlink", address, "--root-certificates", self.link.authority]

    def serve(self, site: str) -> None:
        command = ["bfi-flower", "site", "serve", "--config", f"{site}.toml"]
        self.start(site, *command, *self.link_flags())

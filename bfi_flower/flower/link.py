"""`bfi-flower link serve`: a SuperLink on loopback, with its nodes enrolled, behind nginx.

The SuperLink keeps its state in memory. Nothing in it needs to outlive it: the nodes are enrolled
anew from the link's folder, and a payload is kept by its site and by the coordinator.
"""

import ctypes
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from bfi_flower.deploy import node_keys
from bfi_flower.deploy.link_folder import LinkFolder
from bfi_flower.errors import BFIError
from bfi_flower.files import explained, read_text
from bfi_flower.flower.private.control import SuperLink

_POLL_SECONDS = 0.5
_PR_SET_PDEATHSIG = 1


def serve(link: LinkFolder, with_proxy: bool, say: Callable[[str], None]) -> None:
    """Run until stopped, and enrol each node whose key appears in the link's folder."""
    settings = link.settings
    if warning := link.expiry_warning():
        say(f"Warning: {warning}")
    nginx = _nginx_command(link) if with_proxy else None
    _require_free(settings.control_port)
    with ExitStack() as stack:
        control = stack.enter_context(closing(SuperLink(settings.control_address, link.authority)))
        children = [stack.enter_context(_child("SuperLink", _superlink_command(link), link))]
        while not control.is_up():
            _pause(children)
        enrolment = _Enrolment(link, control, say)
        enrolment.update()
        if nginx:  # only now, so that no hospital is told that it is not enrolled
            link.write_proxy()
            children.append(stack.enter_context(_child("nginx", nginx, link)))
            _pause(children)
        public = f"Hospitals connect to {settings.address}. " if nginx else ""
        say(f"The link is up. {public}`run` takes --superlink {settings.control_address}.")
        while True:
            _pause(children)
            enrolment.update()


class _Enrolment:
    def __init__(self, link: LinkFolder, control: SuperLink, say: Callable[[str], None]) -> None:
        self._link, self._control, self._say = link, control, say
        self._seen: set[str] = set()  # each file's text, or why it could not be read

    def update(self) -> None:
        for path in self._link.admitted():
            line = None
            try:
                if (line := read_text(path)) in self._seen:
                    continue
                key = node_keys.parse_public(line, str(path))
            except BFIError as error:  # one bad file must not shut the others out
                if str(error) not in self._seen:
                    self._say(f"Warning: {error}")
                self._seen.add(str(error) if line is None else line)
                continue
            self._seen.add(line)
            self._control.enrol(key)
            self._say(f"Enrolled {path.stem}.")


def _superlink_command(link: LinkFolder) -> list[str | Path]:
    program = shutil.which("flower-superlink", path=_search_path())
    if not program:
        raise BFIError("flower-superlink is not installed. Install bfi-flower again, with flwr.")
    return [
        *(program, "--host", "127.0.0.1", "--port", str(link.settings.control_port)),
        *("--ssl-ca-certfile", link.authority),
        *("--ssl-certfile", link.certificate, "--ssl-keyfile", link.key),
        *("--enable-supernode-auth", "--disable-runtime-dependency-installation"),
    ]


def _nginx_command(link: LinkFolder) -> list[str | Path]:
    program = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    if not program:
        raise BFIError(
            "nginx is not installed, and it is what keeps the control routes from the public. "
            "Install it (`apt install nginx-light`), or pass --no-proxy if you run your own."
        )
    return [program, "-p", link.path, "-c", link.proxy]


def _search_path() -> str:
    """Return PATH with this Python's scripts first, so that Flower starts its own helpers."""
    return sysconfig.get_path("scripts") + os.pathsep + os.getenv("PATH", "")


def _require_free(port: int) -> None:
    """Raise BFIError if the port is taken, or the nodes would be enrolled at another server."""
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise BFIError(
            f"Cannot listen on 127.0.0.1:{port}: {os.strerror(error.errno or 0)}. If the link is "
            "not running already, set another control_port in its link.toml."
        ) from None


Check = Callable[[], None]  # raises if a child has stopped


def _pause(children: list[Check]) -> None:
    time.sleep(_POLL_SECONDS)
    for check in children:
        check()


@contextmanager
def _child(name: str, command: list[str | Path], link: LinkFolder) -> Iterator[Check]:
    log = link.state / f"{name.lower()}.log"
    # nginx gets SIGTERM, so that it stops its workers too. The SuperLink gets SIGKILL: it has
    # nothing to save, and after SIGTERM it would wait for its open log streams.
    ending = signal.SIGTERM if name == "nginx" else getattr(signal, "SIGKILL", signal.SIGTERM)
    # The SuperLink and its helpers talk only to each other, on loopback.
    direct = dict.fromkeys(["no_proxy", "NO_PROXY"], "*")
    settings = {"PATH": _search_path(), "FLWR_HOME": str(link.state), **direct}
    with explained("write", log):
        link.state.mkdir(exist_ok=True)
        with open(log, "wb") as output:
            process = subprocess.Popen(
                command,
                cwd=link.path,
                env=os.environ | settings,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                preexec_fn=_ending_with_parent(ending),
            )

    def check() -> None:
        if process.poll() is not None:
            with open(log, errors="replace") as lines:
                last = "".join(deque(lines, maxlen=3)).rstrip()
            raise BFIError(f"{name} stopped with status {process.returncode}. {log} ends:\n{last}")

    try:
        yield check
    finally:
        process.send_signal(ending)
        process.wait()


def _ending_with_parent(ending: int) -> Callable[[], object] | None:
    """On Linux, return a hook that has the child sent this signal when its parent dies.

    Then no child stays behind and holds a port, even after `kill -9` of this process.
    """
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, ending)

"""`bfi-flower site serve`: a SuperNode that runs only the installed code.

A stock SuperNode runs whatever the server ships, which would void every rule of the site. This
one is started with no executor, and this process answers its messages instead.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path

from flwr.app import Context, Error, Message

from bfi_flower.errors import BFIError
from bfi_flower.files import read_bytes
from bfi_flower.flower import wire
from bfi_flower.flower.app_check import is_our_app
from bfi_flower.flower.client import client_app
from bfi_flower.flower.private import NOT_OUR_APP, work_for_supernode
from bfi_flower.site.site import Site, log


def serve(
    config: Path, superlink: str, root_certificates: Path | None, node_key: Path | None, port: int
) -> None:
    """Answer until stopped. The site file is read anew for each request."""
    site, app = Site(config), client_app(config)

    def handle(message: Message, context: Context, fab: bytes) -> Message:
        if is_our_app(fab) and message.metadata.message_type == wire.MESSAGE_TYPE:
            return app(message, context)
        log.warning("Refused an app that is not the installed bfi_flower. None of it was run.")
        return Message(
            Error(NOT_OUR_APP, "This site runs only its installed bfi_flower."), reply_to=message
        )

    port = port or _free_port()
    command = [_program("flower-supernode"), "--isolation", "process", "--superlink", superlink]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    for flag, path in (
        ("--root-certificates", root_certificates),
        ("--auth-supernode-private-key", node_key),
    ):
        if path:
            read_bytes(path)  # for our error, where Flower's would be a traceback
            command += [flag, str(path)]
    os.environ["no_proxy"] = ",".join(
        filter(None, [os.getenv("no_proxy", os.getenv("NO_PROXY")), "127.0.0.1"])
    )
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    log.info("Site %r joins the SuperLink at %s. Stop with Ctrl-C.", site.name, superlink)
    node = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    try:
        work_for_supernode(f"127.0.0.1:{port}", handle, alive=lambda: node.poll() is None)
    finally:
        node.terminate()
        try:
            node.wait(10)
        except subprocess.TimeoutExpired:
            node.kill()
    raise BFIError(
        f"The SuperNode stopped with status {node.returncode}. Check the SuperLink's address and "
        "certificate, and that --node-key is registered there."
    )


def _program(name: str) -> str:
    """The one beside this Python, which is the Flower version that was tested."""
    found = shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
    if not found:
        raise BFIError(f"{name} is not installed. Install bfi-flower again, with its dependencies.")
    return found


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])

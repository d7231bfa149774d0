"""Service files that keep a party's command running on this machine."""

import getpass
import sys
from pathlib import Path

from bfi_flower.deploy import templates
from bfi_flower.files import write_atomic


def write_service(path: Path, role: str, *arguments: str | Path, low_port: bool = False) -> None:
    """Write a systemd unit that runs `bfi-flower ROLE serve`, as this user and with this Python."""
    command = [sys.executable, "-m", "bfi_flower", role, "serve", *arguments]
    write_atomic(path, templates.service(f"bfi-flower {role}", command, _user(), low_port))


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "bfi-flower"

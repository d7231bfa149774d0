"""Writes what keeps a `serve` command running: a systemd unit, or a scheduled task on Windows.

Neither a service nor a task inherits the terminal's environment, so each is given the proxy
settings with which `init` was run.
"""

import getpass
import shlex
import sys
from pathlib import Path

from bfi_flower.deploy import proxy, templates
from bfi_flower.files import write_atomic


def service_file(folder: Path, stem: str) -> Path:
    return folder / f"bfi-{stem}.{'xml' if sys.platform == 'win32' else 'service'}"


def write_service(path: Path, role: str, *arguments: str | Path, low_port: bool = False) -> None:
    """Have `bfi-flower ROLE serve` run as this user, and with this Python."""
    command, settings = [role, "serve", *arguments], path.absolute().with_suffix(".env")
    variables = {} if role == "link" else proxy.variables()  # a link connects to nobody
    if sys.platform == "win32":
        from bfi_flower.windows import user_sid

        write_atomic(settings, templates.environment_file(variables), private=True)
        windowless = Path(sys.executable).with_name("pythonw.exe")
        launch = [windowless, "-m", "bfi_flower.cli.background", settings, *command]
        task = templates.scheduled_task(f"bfi-flower {role}", launch, user_sid())
        write_atomic(path, task.encode("utf-16"))
        return
    launch = [sys.executable, "-m", "bfi_flower", *command]
    environment: dict[str, str] | Path = variables
    if "@" in variables.get("https_proxy", ""):  # every user can ask systemd for a unit's variables
        write_atomic(settings, templates.environment_file(variables), private=True)
        environment = Path("/etc", settings.name)
    unit = templates.service(f"bfi-flower {role}", launch, _user(), low_port, environment)
    write_atomic(path, unit)


def installation(path: Path) -> list[str]:
    """Return the commands that install and start what `write_service` wrote.

    A unit is copied, and not linked. systemd reads its units before /home is mounted, and whoever
    can edit a unit can become root.
    """
    if sys.platform == "win32":
        return [f'schtasks /Create /TN {path.stem} /XML "{path.absolute()}"']
    commands = [f"sudo install -m 644 {shlex.quote(str(path.absolute()))} /etc/systemd/system/"]
    if (settings := path.absolute().with_suffix(".env")).exists():
        commands.append(f"sudo install -m 600 {shlex.quote(str(settings))} /etc/")
    return [*commands, f"sudo systemctl enable --now {path.stem}"]


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "bfi-flower"

"""The text of nginx's configuration, of a systemd unit and of a scheduled task for Windows.

strategies/ and clients/ hold samples.
"""

import os
import re
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from xml.sax.saxutils import escape

from bfi_flower.limits import MAX_PAYLOAD_BYTES

Command = Sequence[str | PurePath]
_NO_PROXY_YET = "https_proxy=http://proxy.example.org:3128"
_BODY_MIB = MAX_PAYLOAD_BYTES // 2**20 + 8


def proxy_server(listen: str, control_port: int, folder: str = "") -> str:
    """Return nginx's server block. `folder` is the certificate's path from nginx's own folder."""
    return f"""\
# The hospitals' way in to a SuperLink: only the fleet routes pass. The control routes, which
# enrol nodes and start runs without any authentication, stay on the SuperLink's loopback port.
# For an nginx of your own, include this file in its http block, and adapt ports and paths.
server {{
    listen {listen} ssl;
    ssl_certificate     {folder}server.pem;
    ssl_certificate_key {folder}server.key;
    ssl_protocols       TLSv1.2 TLSv1.3;
    client_max_body_size {_BODY_MIB}m;

    # Only the route's plain name is passed on, so no spelling of a path leads anywhere else.
    location ~ ^/v1/fleet/(?<route>[a-z-]+)\\z {{
        limit_except POST {{ deny all; }}
        proxy_pass https://127.0.0.1:{control_port}/v1/fleet/$route;
        proxy_http_version 1.1;
        proxy_request_buffering off;
        proxy_buffering off;
    }}

    location / {{
        return 403;
    }}
}}
"""


PROXY_MAIN = """\
# The nginx that `bfi-flower link serve` starts. Paths are relative to this folder.
daemon off;
pid state/nginx.pid;
error_log stderr;
events { worker_connections 4096; }
worker_rlimit_nofile 8192;
http {
    access_log off;
    server_tokens off;
    client_body_temp_path state/nginx;
    proxy_temp_path state/nginx;
    fastcgi_temp_path state/nginx;
    uwsgi_temp_path state/nginx;
    scgi_temp_path state/nginx;
    include nginx.conf;
}
"""


def service(
    description: str,
    command: Command,
    user: str,
    low_port: bool = False,
    environment: Mapping[str, str] | PurePath | None = None,
) -> str:
    """Return a systemd unit that keeps a command running. `environment` may be a file's path."""
    words = [str(word) for word in command]
    mounts = " ".join(_unit_word(os.path.normpath(word)) for word in words if os.path.isabs(word))
    if re.search(r"""['"\\$\x00-\x1f]""", words[0]):  # systemd takes these only in an argument
        words = ["/bin/sh", "-c", 'exec "$0" "$@"', *words]
    if isinstance(environment, PurePath):
        lines = ["# It sets https_proxy, with the password.", f"EnvironmentFile={environment}"]
    else:
        pairs = (environment or {}).items()
        lines = [f"Environment={_unit_word(f'{name}={value}')}" for name, value in pairs]
    lines += ["AmbientCapabilities=CAP_NET_BIND_SERVICE"] * low_port
    more = "".join(f"{line}\n" for line in lines)
    return f"""\
# Copy this file to /etc/systemd/system/, and run `sudo systemctl enable --now` with its name.
[Unit]
Description={description}
Wants=network-online.target
After=network-online.target
RequiresMountsFor={mounts}

[Service]
User={user.replace("%", "%%")}
ExecStart={" ".join(_unit_word(word.replace("$", "$$")) for word in words)}
Restart=always
RestartSec=10
NoNewPrivileges=true
{more}
[Install]
WantedBy=multi-user.target
"""


def _unit_word(word: str) -> str:
    """One value, in systemd's own quoting."""
    if re.fullmatch(r"[\w/.:=,-]+", word):
        return word
    for special, escaped in {"\\": "\\\\", '"': '\\"', "\n": "\\n", "%": "%%"}.items():
        word = word.replace(special, escaped)
    return f'"{word}"'


def environment_file(variables: Mapping[str, str]) -> str:
    lines = [f"{name}={value}" for name, value in variables.items()] or [f"# {_NO_PROXY_YET}"]
    return "".join(f"{line}\n" for line in ["# The variables of the `serve` command.", *lines])


def scheduled_task(description: str, command: Command, user: str) -> str:
    """Return a task for Windows that starts a command each minute, unless it still runs.

    By default Windows would stop a task after three days, and on battery power.
    """
    program, *arguments = map(str, command)
    return f"""\
<?xml version="1.0" encoding="UTF-16"?>
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo>
    <Description>{escape(description)}</Description>
  </RegistrationInfo>
  <Triggers>
    <TimeTrigger>
      <Repetition>
        <Interval>PT1M</Interval>
      </Repetition>
      <StartBoundary>2020-01-01T00:00:00</StartBoundary>
    </TimeTrigger>
  </Triggers>
  <Principals>
    <Principal id="Author">
      <UserId>{escape(user)}</UserId>
      <LogonType>InteractiveToken</LogonType>
      <RunLevel>LeastPrivilege</RunLevel>
    </Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <StartWhenAvailable>true</StartWhenAvailable>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
  </Settings>
  <Actions Context="Author">
    <Exec>
      <Command>"{escape(program)}"</Command>
      <Arguments>{escape(subprocess.list2cmdline(arguments))}</Arguments>
    </Exec>
  </Actions>
</Task>
"""

"""Makes the nginx configuration and the systemd units. strategies/ and clients/ hold samples."""

import getpass
import re
import sys
from collections.abc import Iterable
from pathlib import Path, PurePath

from bfi_flower.files import write_atomic
from bfi_flower.limits import MAX_PAYLOAD_BYTES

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
    description: str, command: Iterable[str | PurePath], user: str, low_port: bool = False
) -> str:
    """A systemd unit that keeps a command running."""
    capability = "AmbientCapabilities=CAP_NET_BIND_SERVICE\n" if low_port else ""
    return f"""\
# To install: sudo systemctl enable --now FULL_PATH_OF_THIS_FILE
[Unit]
Description={description}
Wants=network-online.target
After=network-online.target

[Service]
User={user}
ExecStart={" ".join(_unit_word(str(word)) for word in command)}
Restart=always
RestartSec=10
NoNewPrivileges=true
{capability}
[Install]
WantedBy=multi-user.target
"""


def _unit_word(word: str) -> str:
    """One argument, in systemd's own quoting."""
    if re.fullmatch(r"[\w/.:=-]+", word):
        return word
    for special, escaped in {"\\": "\\\\", '"': '\\"', "\n": "\\n", "%": "%%", "$": "$$"}.items():
        word = word.replace(special, escaped)
    return f'"{word}"'


def write_service(path: Path, role: str, *arguments: str | Path, low_port: bool = False) -> None:
    """Write a systemd unit that runs `bfi-flower ROLE serve`, as this user and with this Python."""
    command = [sys.executable, "-m", "bfi_flower", role, "serve", *arguments]
    write_atomic(path, service(f"bfi-flower {role}", command, _user(), low_port))


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "bfi-flower"

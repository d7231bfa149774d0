"""Checks that a Flower App Bundle (FAB) is this package's, without extracting or importing it."""

import hashlib
import io
import tomllib
import zipfile
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_LARGEST_FILE = 2**20
# The repository's clients/client_app.py, which the wheel does not install. A test keeps it current.
CLIENT_APP_SHA256 = "45f0ab8c65c67c739e9e8398451abaeb0ba55be932ebde71f19b0d22bf44d702"


def is_our_app(fab: bytes) -> bool:
    """True if all that the FAB would run at a site is, byte for byte, what is installed here."""
    try:
        with zipfile.ZipFile(io.BytesIO(fab)) as archive:
            if any(info.file_size > _LARGEST_FILE for info in archive.infolist()):
                return False
            project = tomllib.loads(archive.read("pyproject.toml").decode())
            entry = project["tool"]["flwr"]["app"]["components"]["clientapp"]
            code = [name for name in archive.namelist() if name.endswith(".py")]
            installed = {
                p.relative_to(_PACKAGE.parent).as_posix(): p for p in _PACKAGE.rglob("*.py")
            }
            return (
                project["project"]["name"] == "bfi-flower"
                and entry in ("bfi_flower.flower.apps:client", "clients.client_app:app")
                and all(_is_known(name, archive.read(name), installed) for name in code)
            )
    except Exception:  # whatever is wrong with it, it is not ours
        return False


def _is_known(name: str, source: bytes, installed: dict[str, Path]) -> bool:
    if name == "strategies/server_app.py":  # the server's half, which an engineer may adapt
        return True
    if name == "clients/client_app.py":
        return sha256(source) == CLIENT_APP_SHA256
    return name in installed and sha256(source) == sha256(installed[name].read_bytes())


def sha256(source: bytes) -> str:
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()

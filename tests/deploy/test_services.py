"""What `init` writes to keep `serve` running."""

import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path, PureWindowsPath
from unittest.mock import patch
from xml.etree import ElementTree

import pytest
from helpers import cli

from bfi_flower.cli import background
from bfi_flower.deploy import templates
from bfi_flower.deploy.proxy import of_environment


@pytest.fixture(autouse=True)
def environment():
    others = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    with patch.dict(os.environ, others, clear=True):
        yield


def init(**variables):
    with patch.dict(os.environ, variables):
        done = cli("trustee", "init")
    assert done.status == 0, done.err
    return Path("bfi-trustee.service").read_text(), done.err


def test_the_unit_has_the_proxy_and_is_installed_as_a_copy():
    unit, said = init(HTTPS_PROXY="proxy.test:3128", no_proxy="fe80::1%eth0, .ward.test")
    assert "\nEnvironment=https_proxy=http://proxy.test:3128\n" in unit
    assert '\nEnvironment="no_proxy=fe80::1%%eth0,.ward.test"\n' in unit
    assert f"install -m 644 {Path.cwd()}/bfi-trustee.service /etc/systemd/system/\n" in said
    assert said.endswith("systemctl enable --now bfi-trustee\n") and ".env" not in said


def test_a_proxys_password_is_in_a_private_file_alone():
    unit, said = init(https_proxy="http://anna:s3cret$ #'@proxy.test:3128")
    (holder,) = [path for path in Path().iterdir() if "s3cret" in path.read_text()]
    assert stat.S_IMODE(holder.stat().st_mode) == 0o600 and "s3cret" not in said
    assert f"\nEnvironmentFile=/etc/{holder}\n" in unit
    assert f"install -m 600 {holder.absolute()} /etc/\n" in said

    with pytest.raises(SystemExit):  # as a task of Windows would
        background.run(holder, ["trustee", "serve", "--config", "trustee.toml"])
    assert of_environment().login == ("anna", "s3cret$ #'")
    log = Path("bfi-trustee.log")
    assert "There is no ca.crt" in log.read_text() and stat.S_IMODE(log.stat().st_mode) == 0o600


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("name", ["plain", "Zoë 100%", 'O\'Neil $HOME "a\\b"'])
def test_systemd_takes_any_folder(name):
    python = Path(name, "python").absolute()
    python.parent.mkdir()
    python.symlink_to(sys.executable)
    command = [python, "--config", python.with_name("site.toml")]
    Path("bfi.service").write_text(templates.service("a site", command, "root"))
    verify = ["systemd-analyze", "verify", "--man=no", "--recursive-errors=no", "./bfi.service"]
    done = subprocess.run(verify, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    if "$" in name:
        assert "O'Neil $$HOME" in Path("bfi.service").read_text().partition("ExecStart")[2]


def test_a_task_of_windows_is_never_timed_out_and_takes_any_folder():
    folder = PureWindowsPath(r"C:\Users\Zoë\R&D <1>")
    command = [folder / "pythonw.exe", "--config", folder / "site.toml"]
    text = templates.scheduled_task("a site", command, "S-1-5-21-1")
    task = ElementTree.fromstring(text.encode("utf-16"))
    assert task.findtext(".//{*}Command") == f'"{command[0]}"'
    assert task.findtext(".//{*}Arguments") == f'--config "{command[2]}"'
    assert task.findtext(".//{*}ExecutionTimeLimit") == "PT0S"

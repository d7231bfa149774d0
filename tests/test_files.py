"""Windows' ways with files, imitated. .ci/windows tries them on Windows Python."""

import builtins
import os
from pathlib import Path

import pytest
from helpers import cli, patients, study, write_study

from bfi_flower import files
from bfi_flower.errors import DataError
from bfi_flower.files import write_atomic


@pytest.fixture
def hold(monkeypatch):
    """`hold(n)` has a reader keep out.bfi open for the next n attempts to replace it."""
    replace, left = os.replace, [0]

    def refusing(source, target):
        if left[0]:
            left[0] -= 1
            error = PermissionError(13, "Access is denied")
            error.winerror = 5
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(files, "_HELD_PAUSES", (0, 0, 0))
    Path("out.bfi").write_text("the old and longer content")
    return lambda attempts: left.__setitem__(0, attempts)


def folder():
    return {path.name: path.read_text() for path in Path().iterdir()}


@pytest.mark.parametrize(("attempts", "private"), [(3, True), (3, False), (99, False)])
def test_a_file_that_a_reader_holds_is_written(hold, attempts, private):
    hold(attempts)
    write_atomic("out.bfi", "new", private=private)
    assert folder() == {"out.bfi": "new"}


def test_a_key_or_ledger_is_never_written_in_place(hold):
    before = folder()
    hold(99)
    with pytest.raises(DataError, match=r"another program has it open.*Nothing was changed"):
        write_atomic("out.bfi", "new", private=True)
    assert folder() == before


def test_a_reader_that_locks_the_file_loses_nothing(hold, monkeypatch):
    def locked(path, mode):
        if mode == "r+b":
            raise PermissionError(13, "Permission denied")
        return builtins.open(path, mode)

    monkeypatch.setattr(files, "open", locked, raising=False)
    before = folder()
    hold(99)
    write_atomic("out.bfi", before["out.bfi"])
    with pytest.raises(DataError, match="another program has it open") as caught:
        write_atomic("out.bfi", "new")
    (copy,) = folder().keys() - before.keys()
    assert folder() == {**before, copy: "new"} and copy in str(caught.value)


@pytest.mark.parametrize("name", ["con", "aux", "com1"])
def test_a_site_named_as_a_device_has_no_file_of_that_name(name):
    patients().to_csv("export.csv", index=False)
    write_study("study.toml", study())
    config = f"--config _{name}.toml"
    for line in (
        f"site init {name} --data export.csv",
        f"site rotate {config}",
        "keygen coordinator --out boss",
        "link init --host 127.0.0.1 --out link",
        f"enrol study.toml boss.pub _{name}.pub --link link",
        f"site approve study.toml --yes {config}",
        f"site fit study.toml --out payload.bfi {config}",
    ):
        done = cli(*line.split())
        assert done.status == 0, done.err
        if line.startswith("link"):
            Path(f"link/nodes/{name}.pub").write_text("as an earlier release enrolled it")
    assert Path(f"_{name}.ledger.jsonl").exists() and not list(Path().rglob(f"{name}.*"))
    assert cli("site", "init", name, "--data", "export.csv", "--out", "again").status == 2

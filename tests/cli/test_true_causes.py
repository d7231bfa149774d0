"""The machine's own troubles are named as such, and each command's help is plain text."""

import errno
import os
from pathlib import Path

import pyarrow.csv
import pytest
import typer.main
from helpers import cli, patients

from bfi_flower.cli.main import app

INIT = "init", "a.csv", "--formula", "y ~ x", "--family", "binomial", "--out", "study.toml"


def commands(command, *path):
    yield path
    for name, each in getattr(command, "commands", {}).items():
        yield from commands(each, *path, name)


@pytest.mark.parametrize("path", list(commands(typer.main.get_command(app))), ids=" ".join)
def test_each_command_has_plain_help(path):
    done = cli(*path, "--help")
    assert done.status == 0 and done.out.startswith(" ".join(["Usage: bfi-flower", *path]))
    assert "\\[" not in done.out
    assert path != ("site", "fit") or "[required]" in done.out


def raising(error):
    def fail(*args, **options):
        raise error

    return fail


@pytest.mark.parametrize("error", [MemoryError(), pyarrow.ArrowMemoryError("malloc failed")])
def test_running_out_of_memory_is_no_fault_of_the_file(monkeypatch, error):
    patients().to_csv("a.csv", index=False)
    monkeypatch.setattr(pyarrow.csv, "read_csv", raising(error))
    done = cli(*INIT)
    assert done.status == 1 and "ran out of memory" in done.err and "quote" not in done.err


def test_a_full_disk_is_no_matter_of_permissions_and_loses_nothing(monkeypatch):
    patients().to_csv("a.csv", index=False)
    monkeypatch.setattr(os, "fsync", raising(OSError(errno.ENOSPC, "No space left on device")))
    done = cli(*INIT)
    assert done.status == 2 and "The disk is full" in done.err and "permissions" not in done.err
    assert [path.name for path in Path().iterdir()] == ["a.csv"]

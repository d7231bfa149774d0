"""Runs a command for Windows' Task Scheduler, which sets no variables and keeps no output.

    pythonw -m bfi_flower.cli.background bfi-north.env site serve --config north.toml

The variables come from the .env file, and the output is added to the .log file beside it.
"""

import os
import sys
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

from bfi_flower.cli.main import main
from bfi_flower.cli.output import say
from bfi_flower.errors import BFIError
from bfi_flower.files import read_text, write_atomic


def run(settings: Path, command: list[str]) -> None:
    log = settings.with_suffix(".log")
    with suppress(BFIError):  # it exists
        write_atomic(log, "", private=True, overwrite=False)  # an error may quote a patient's value
    with open(log, "a", encoding="utf-8") as file, redirect_stdout(file), redirect_stderr(file):
        try:
            lines = read_text(settings).splitlines()
        except BFIError as error:
            lines = []
            say(f"Warning: {error}")
        for line in lines:
            name, _, value = (part.strip() for part in line.partition("="))
            if name.isidentifier():
                os.environ[name] = value
        main(command)


if __name__ == "__main__":
    run(Path(sys.argv[1]), sys.argv[2:])

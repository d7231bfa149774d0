"""Results go to standard output; progress and warnings to standard error."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bfi_flower.errors import StudyError
from bfi_flower.files import explained, write_atomic
from bfi_flower.text import printable

if TYPE_CHECKING:
    from bfi_flower.result import Result


def say(text: str) -> None:
    print(printable(text, keep="\n"), file=sys.stderr, flush=True)


def show(text: str) -> None:
    print(printable(text, keep="\n"))


def protect(out: Path | str | None, *inputs: Path | None) -> None:
    """Refuse, before any work, to write over a file that the command reads."""
    if not out:
        return
    with explained("write", out):
        target = Path(out).resolve()
    if any(path and target == path.resolve() for path in inputs):
        raise StudyError(f"{out} is also an input, and would be lost. Write to another file.")


def emit(result: "Result", json: str | None, reference: str | None = None) -> None:
    from bfi_flower.report.terminal import reference_table, summary
    from bfi_flower.result import record_of

    if json == "-":
        sys.stdout.write(result.to_json())
    else:
        if json:
            write_atomic(json, result.to_json())
        print(summary(record_of(result), warnings=False), flush=True)
    for warning in result.warnings:
        say(f"Warning: {printable(warning)}")
    if reference is not None:
        table = f"\nAgainst {reference}\n{reference_table(record_of(result), reference)}"
        (say if json == "-" else show)(table)

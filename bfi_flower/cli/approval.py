"""Asking a steward or a trustee for an approval."""

import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from bfi_flower.briefing.document import Briefing
from bfi_flower.briefing.quoting import Quoter, clipped
from bfi_flower.briefing.terminal import Screen
from bfi_flower.cli.output import say, show
from bfi_flower.errors import BFIError, PrivacyError, StudyError
from bfi_flower.files import read_text, write_atomic

if TYPE_CHECKING:
    from bfi_flower.disclosure.approvals import Approvals
    from bfi_flower.disclosure.findings import Finding
    from bfi_flower.study.study import Study

Details = Annotated[bool, Option("--details", help="First list every setting and number.")]
Page = Annotated[
    Path | None, Option("--out", metavar="PAGE", help="Also write a page to file, as page.html.")
]
Override = Annotated[str | None, Option(metavar="REASON", help="Also accept the ledger's finding.")]
_MOST_LINES, _LONGEST_LINE = 40, 2000  # of an error


def quoter_for(study: "Study", approvals: "Approvals") -> Quoter:
    """A ledger's finding can also name an earlier study."""
    earlier = [entry["study"]["name"] for entry in approvals if entry["kind"] == "approval"]
    return Quoter(study.settings(), earlier)


def present(
    briefing: Briefing, details: Mapping[str, Sequence[str]], quoted: Quoter, page: Path | None
) -> None:
    if page and page.suffix.lower() not in (".html", ".htm"):
        raise StudyError("--out must end in .html. For a PDF, print that page from a browser.")
    if details:
        show_listing(details, quoted)
        show("")
    show(Screen.of().briefing(briefing))
    sys.stdout.flush()
    if page:
        from bfi_flower.briefing.page import as_page  # a serving site must not load jinja2

        write_atomic(page, as_page(briefing))
        say(f"Wrote {page}.")


def show_listing(sections: Mapping[str, Sequence[str]], quoted: Quoter) -> None:
    """Show lines under their headings, with a coordinator's words marked but not cut."""
    safe = {quoted(key): [quoted(x, None) for x in lines] for key, lines in sections.items()}
    show(Screen.of().listing(safe))


def tell(message: str, quoted: Quoter) -> None:
    """Say something that may hold a coordinator's words."""
    say(_laid_out(message, quoted))


@contextmanager
def careful_errors(source: Path) -> Iterator[None]:
    """Keep a study's words, from its file or a result's, from passing for ours in an error."""
    from bfi_flower.study.settings import load_toml

    try:
        yield
    except BFIError as error:
        settings = {}  # the file may be unreadable, or the request for a follow-up
        with suppress(BFIError):
            settings = load_toml(source)
        with suppress(BFIError, ValueError, LookupError, TypeError, RecursionError):
            settings = json.loads(read_text(source))["study"]
        error.args = (_laid_out(str(error), Quoter(settings)),)
        raise


def _laid_out(message: str, quoted: Quoter) -> str:
    """All lines but the first are indented. In a log file they stay whole, to be searched."""
    lines = [clipped(line, _LONGEST_LINE) for line in quoted.lines(message)]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"And {len(lines) - _MOST_LINES:,} more lines."]
    if sys.stderr.isatty():
        screen = Screen.of(sys.stderr)
        narrower = replace(screen, width=screen.width - len("Error: "))
        lines = [x for line in lines for x in narrower.wrap(line)]
    return "\n  ".join(lines)


def require_reason(override: str | None) -> None:
    if override is not None and not override.strip():
        raise StudyError("An override goes on the record with its reason. Give one.")


def confirm(yes: bool, override: str | None, finding: "Finding | None", quoted: Quoter) -> None:
    """`finding` is what the override would accept."""
    if override and finding:
        tell(f"The override accepts this finding, and no other: {finding.text}", quoted)
    question = "Approve this study" + (
        ", and accept that finding?" if override and finding else "?"
    )
    try:
        agreed = yes or typer.confirm(question)
    except (typer.Abort, OSError, RuntimeError):  # or no input to read, as under nohup or cron
        agreed = False
    if not agreed:
        from bfi_flower.briefing.refusals import DECLINED

        raise PrivacyError("Not approved. Answer y, or pass --yes.", code=DECLINED)


def report_override(
    accepted: "Finding | None", remaining: "Finding | None", quoted: Quoter
) -> None:
    if not accepted:
        say("The ledger has no finding, so the override accepts nothing.")
    elif remaining:
        another = f"Another finding needs one of its own: {remaining.text}"
        tell(f"The override is recorded. {another}", quoted)
    else:
        say("The override is recorded, and holds for later studies too. The ledger now agrees.")

"""A log as text for a terminal, and as CSV that a spreadsheet opens safely."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import astuple, fields

from bfi_flower.briefing.log import Event
from bfi_flower.briefing.quoting import Quoter, clipped, name, plain
from bfi_flower.briefing.terminal import Screen
from bfi_flower.files import csv_text

_LONGEST_DETAIL, _LONGEST_CELL = 400, 30_000  # Excel's cells hold 32,767 characters
# Where the list separator is a semicolon, a spreadsheet also starts a cell after each of those.
_FORMULA = re.compile(r"""(^|;)(?=[ "]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def as_text(events: Sequence[Event], quoted: Quoter, screen: Screen) -> str:
    lines = [line for each in events for line in _lines(each, quoted, screen)]
    return "\n".join(["Time (UTC)        What        Study", *lines]) if lines else "Nothing yet."


def _lines(event: Event, quoted: Quoter, screen: Screen) -> Iterator[str]:
    study = [event.digest[:8], name(event.study, 36) if event.study else ""]
    time = event.time[:16].replace("T", " ")
    yield from screen.wrap(f"{time:16}  {event.event:10}  {' '.join(study)}".rstrip(), "", "    ")
    facts = [
        f"Follow-up {event.follow_up}." if event.follow_up else "",
        f"On {event.rows:,} rows." if event.rows is not None else "",
        clipped(quoted(event.detail), _LONGEST_DETAIL),
    ]
    yield from screen.wrap(" ".join(filter(None, facts)), "    ", "    ")
    if event.event == "approved":
        for label, text in (("Led by", event.investigator), ("Ethics", event.ethics)):
            if text:
                yield from screen.wrap(f"{label}: {name(text, 120)}", "    ", "    ")


def as_csv(events: Sequence[Event]) -> str:
    headings = [each.name for each in fields(Event)]
    return csv_text([headings, *(map(_inert, astuple(event)) for event in events)])


def _inert(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless a quote mark comes first."""
    if not isinstance(cell, str):
        return cell
    return clipped(_FORMULA.sub(r"\1'", plain(cell)), _LONGEST_CELL)

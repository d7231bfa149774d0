"""The parts of a report, as words and cells that the terminal and the page both lay out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from bfi_flower.text import printable


class Row(NamedTuple):
    cells: Sequence[str]  # the row's name first; cells left off the end are blank
    style: Literal["plain", "indented", "ruled"] = "plain"  # "ruled" has a line above it


class Grid(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Row]

    def padded(self, row: Row) -> list[str]:
        return [*row.cells, *[""] * (len(self.headings) - len(row.cells))]

    def lines(self) -> list[str]:
        """As plain text, in aligned columns."""
        lines = [list(map(printable, self.headings))]
        for row in self.rows:
            name, *cells = map(printable, self.padded(row))
            lines.append([f"  {name}" if row.style == "indented" else name, *cells])
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        return [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for name, *cells in lines
        ]


@dataclass(frozen=True)
class Section:
    title: str
    grids: Sequence[Grid] = ()
    legend: str = ""  # how to read it; only the page has room for this
    note: str = ""  # what it rests on, and what it lacks; always shown
    key: str = ""  # the figures of this name go with it
    is_drawn: bool = False  # its figure has all that its grids have, so the page shows only that


def sentences(*parts: object) -> str:
    """Those that are not empty, as one paragraph."""
    return " ".join(str(part) for part in parts if part)


def split(text: str) -> list[str]:
    """The sentences of a paragraph."""
    return re.split(r"(?<=\.) (?=[A-Z])", text)


def upper_first(text: str) -> str:
    return text[:1].upper() + text[1:]

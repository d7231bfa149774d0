"""Handles unusual headers: those that span two rows, and R's, which lack the first name."""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import Any

from bfi_flower.tables.numbers import MISSING, readings
from bfi_flower.text import fold

_ID = re.compile(r"(.*[ _.]|pat|patient|u?subj|record)?(id|nr|no|number)|patient|subject|record")


def merged(upper: Sequence[Any], lower: Sequence[Any]) -> list[Any]:
    """Two rows as one header. A cell that spans both has its name in the upper one."""
    return [above if below in ("", None) else below for above, below in zip_longest(upper, lower)]


def innermost(name: Any) -> Any:
    """Return a DataFrame column's name: under several header rows, the lowest one filled."""
    if not isinstance(name, tuple):
        return name
    named = [part for part in name if str(part) and not str(part).startswith("Unnamed: ")]
    return named[-1] if named else ""


def has_row_names(
    header: Sequence[str], rows: Sequence[Sequence[str]], separator: str, quoted: bool
) -> bool:
    """Whether R wrote this table, with a name before each row and no header above those.

    A stray separator in every row looks much the same, and would shift the columns in silence.
    `quoted` says that each line begins with a quote, as R's do by default.
    """
    rows = [row for row in rows if row]
    if not rows or any(len(row) != len(header) + 1 for row in rows):
        return False
    first, second = [row[0] for row in rows], [row[1] for row in rows]
    if len(set(first)) < len(rows) or not any(row[-1].strip() for row in rows):
        return False
    if _ID.fullmatch(fold(header[0])) and not _could_be_ids(second):
        return False  # the first cells are those ids, and it is the last name that is lacking
    if quoted:
        return True
    if separator == "," or not all(name.isdecimal() for name in first):
        return False
    return separator != " " or not any(map(_has_split_text, rows))


def _could_be_ids(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) and not any("." in cell or "," in cell for cell in cells)


def _has_split_text(row: Sequence[str]) -> bool:
    """Whether two neighbours might be one value with a space in it."""
    words = [not readings(cell) and fold(cell) not in MISSING for cell in row]
    return any(a and b for a, b in pairwise(words))

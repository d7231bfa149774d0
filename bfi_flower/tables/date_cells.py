"""A column of dates as day numbers, for criteria and differences. The time of day is ignored."""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bfi_flower.models.linalg import Array
from bfi_flower.study.sections import Column
from bfi_flower.tables.cells import complain, distinct, spelling
from bfi_flower.tables.dates import DATES, temporal
from bfi_flower.tables.numbers import MISSING
from bfi_flower.tables.table import Table
from bfi_flower.text import counted, fold

_TIME = r"(?:[ t:]\d\d?:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d)){_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}){_TIME}")
_DAY_THEN_NAME = re.compile(rf"(\d\d?)[-/ ]?([a-z]{{3}})[a-z]*\.?[-/ ]?(\d{{4}}){_TIME}")
_NAME_THEN_DAY = re.compile(rf"([a-z]{{3}})[a-z]*\.? (\d\d?),? (\d{{4}}){_TIME}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EXPORT = "Export the dates as year-month-day, as in 2021-08-31."
# Registries write 1900-01-01 or 9999-12-31 for a date that is not known.
_REAL = datetime.date(1900, 1, 2).toordinal(), datetime.date(2999, 1, 1).toordinal()


def as_days(table: Table, name: str, column: Column) -> Array:
    """Each cell's `date.toordinal()`, or NaN where it is missing."""
    codes, cells = distinct(table.cells[name])
    texts = [fold(spelling(cell)) for cell in cells]
    missing = MISSING | {fold(code) for code in column.missing}
    day_first = _day_comes_first(text for text in texts if text not in missing)
    days, unread = np.full(len(cells) + 1, np.nan), []
    for code, (cell, text) in enumerate(zip(cells, texts, strict=True)):
        if text in missing:
            continue
        if (day := _date(cell, text, day_first)) is None:
            unread.append(code)
        elif day.isoformat() not in missing:
            days[code] = day.toordinal()
    problem = "not a date with a year of four digits."
    if day_first is None and any(_YEAR_LAST.fullmatch(texts[code]) for code in unread):
        problem = "the column does not settle whether the day or the month comes first."
    complain(table, name, np.isin(codes, unread), table.cells[name], f"{problem} {_EXPORT}")
    return days[codes]


def holds_dates(cells: Iterable[Any]) -> bool:
    """Whether any of these cells is a date, or all that have a value are numbers like 20210831."""
    known = [cell for cell in cells if fold(spelling(cell)) not in MISSING]
    if any(temporal(cell) == DATES for cell in known):
        return True
    texts = (spelling(cell).strip() for cell in known)
    return bool(known) and all(x[:2] in ("19", "20") and _date(x, x, None) for x in texts)


def placeholder_caution(name: str, days: Array) -> list[str]:
    """Return a warning if some dates, such as 9999-12-31, look like codes for no date."""
    unreal = days[(days < _REAL[0]) | (days > _REAL[1])]
    if not len(unreal):
        return []
    code = datetime.date.fromordinal(int(unreal[0])).isoformat()
    return [
        f"Column {name!r} has a date such as {code} in {counted(len(unreal), 'row')}. If that is a "
        f'code for no date, eligibility or a derived column is wrong: add missing = ["{code}"] to '
        "the column in the study."
    ]


def _day_comes_first(texts: Iterable[str]) -> bool | None:
    """Whether the day comes first in dates such as 03/04/2021, or None if nothing shows it.

    A number over 12 shows which is the day. Failing that, dates written with points are day first.
    """
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    first, second = (any(int(match[k]) > 12 for match in found) for k in (1, 3))
    if first or second:
        return None if first and second else first
    return True if all(match[2] == "." for match in found) else None


def _date(cell: Any, text: str, day_first: bool | None) -> datetime.date | None:
    with suppress(ValueError):  # such as the 31st of April
        if isinstance(cell, np.datetime64):
            cell = pd.Timestamp(cell)
        if isinstance(cell, datetime.date):
            return datetime.date(cell.year, cell.month, cell.day)
        if match := _YEAR_FIRST.fullmatch(text):
            return datetime.date(*(int(part) for part in match.groups() if part))
        if (match := _YEAR_LAST.fullmatch(text)) and day_first is not None:
            day, month = (match[1], match[3]) if day_first else (match[3], match[1])
            return datetime.date(int(match[4]), int(month), int(day))
        if match := _DAY_THEN_NAME.fullmatch(text):
            return datetime.date(int(match[3]), _MONTHS.index(match[2]) + 1, int(match[1]))
        if match := _NAME_THEN_DAY.fullmatch(text):
            return datetime.date(int(match[3]), _MONTHS.index(match[1]) + 1, int(match[2]))
    return None

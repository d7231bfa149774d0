"""Reads a column's cells as numbers or levels. A cell that is neither is reported, not dropped."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from math import isfinite, nan
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.study.sections import Column
from bfi_flower.tables.codes import far_codes, means_unknown
from bfi_flower.tables.convert import Convert
from bfi_flower.tables.dates import DATES, DURATIONS, temporal
from bfi_flower.tables.extents import Extent
from bfi_flower.tables.numbers import MISSING, marks_shown, readings, without_xport_zero
from bfi_flower.tables.table import Table
from bfi_flower.text import fold, listing

Recode = Mapping[str, Sequence[str]]
_HUGE = 1e40
_TRUTH = {"true": 1.0, "false": 0.0}
_WITH_UNIT = re.compile(r"[$€£]?\s*([-+]?[0-9][0-9.,]*)\s*(%|[$€£]|°?[^\W\d_][\w/²³]{0,9})?")
_SET_DECIMAL = 'Set --decimal, or decimal = "," or "." under [read] in the site file.'


class _Unfit(Exception):
    """What is wrong with a cell, and the fix."""


def spelling(cell: Any) -> str:
    """A cell as text, with a whole number the same whether it is stored as 1 or as 1.0."""
    if isinstance(cell, bool | np.bool_):
        return str(bool(cell)).lower()
    if isinstance(cell, float | np.floating):
        whole = without_xport_zero(np.float64(cell))
        return str(int(whole)) if float(whole).is_integer() else str(cell)
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def meaning(text: str) -> str | float:
    """Return a value that is equal for texts that differ only in case, spacing or number form.

    It is a float if the text is a number, or is true or false, and otherwise the normalised text.
    """
    number = {mark: float(without_xport_zero(x)) for mark, x in readings(text).items()}
    return _TRUTH.get(fold(text), number.get(".", number.get(",", fold(text))))


def has_unit(text: str) -> bool:
    """Whether this is a number with its unit, such as 15% or 12 kg."""
    return bool(_WITH_UNIT.fullmatch(text.strip())) and not readings(text)


def distinct(cells: Any) -> tuple[Index, list[Any]]:
    """Factorise the cells: return each row's code, and each code's cell. A null has the code -1."""
    try:
        codes, uniques = pd.factorize(cells)
    except TypeError:  # lists and the like: no cell can be used, but each must be named
        codes, uniques = pd.factorize(np.array([str(cell) for cell in cells], dtype=object))
    return codes, list(uniques)


def complain(table: Table, name: str, where: Mask, cells: Any, problem: str) -> None:
    if not where.any():
        return
    rows = np.flatnonzero(where)
    table.faulty.update(table.rows[rows[:1000]].tolist())
    first: dict[str, int] = {}
    for row in rows[:1000]:
        first.setdefault(spelling(cells[row])[:60], table.rows[row])
    examples = listing((f"{value!r} in row {row}" for value, row in first.items()), 5)
    total = f" ({len(rows):,} rows in all)" if len(rows) > len(first) else ""
    table.problems.append(f"Column {name!r} has {examples}{total}: {problem}")


def _convert(
    table: Table, name: str, codes: Index, cells: list[Any], read: Callable[[Any], float]
) -> Array:
    results = np.full(len(cells) + 1, nan)
    faults: dict[str, list[int]] = {}
    for code, cell in enumerate(cells):
        try:
            results[code] = read(cell)
        except _Unfit as fault:
            faults.setdefault(str(fault), []).append(code)
    for problem, unfit in faults.items():
        where = np.isin(codes, unfit)
        if len(where) > 2 and where[0] and where.sum() == 1 and "not a number" in problem:
            problem += " If that row is a second header, with units or labels, delete it."
        complain(table, name, where, table.cells[name], problem)
    return results.take(codes)


def _finder(entries: Iterable[tuple[str, float]]) -> Callable[[str], float | None]:
    """Return a function that looks a text up among these entries.

    It tries the exact text, then the text without surrounding spaces, and then its `meaning`, which
    must then fit only one value.
    """
    exact = dict(entries)
    loose: dict[str | float, set[float]] = {}
    for text, value in exact.items():
        loose.setdefault(meaning(text), set()).add(value)

    def find(text: str) -> float | None:
        if text in exact or text.strip() in exact:
            return exact.get(text, exact.get(text.strip()))
        found = loose.get(meaning(text), ()) if loose else ()
        if len(found) > 1:
            raise _Unfit("it could be either of two declared levels. Spell it exactly as one.")
        return next(iter(found), None)

    return find


def as_levels(
    table: Table, name: str, column: Column, recode: Recode, advice: str | None = None
) -> Array:
    """Return each cell's position among the declared levels, or NaN where it is missing.

    Any other cell is added to the table's problems, with `advice` as the fix.
    """
    advice = advice or (
        f"Correct it, map it under [recode.{name}] in the site file, or add it to levels or "
        "missing in the study."
    )
    levels = column.levels or ()
    declared = _finder([(level, float(k)) for k, level in enumerate(levels)])
    codes_missing = _finder((code, nan) for code in column.missing)
    local = _recoder(table, name, recode, declared, f"one of the levels {listing(levels)}")
    labels = {spelling(code): label for code, label in table.labels.get(name, {}).items()}

    def read(cell: Any) -> float:
        texts = [spelling(cell)]
        texts += [labels[texts[0]]] if texts[0] in labels else []
        for find in (local, declared, codes_missing):
            found = {value for text in texts if (value := find(text)) is not None}
            if len(found) > 1:
                raise _Unfit(
                    "its code and its label are different levels. Settle it with [recode]."
                )
            if found:
                return found.pop()
        if fold(texts[0]) in MISSING:
            return nan
        raise _Unfit(f"not one of the levels {listing(levels, 12)}. {advice}")

    cells = table.cells[name]
    if isinstance(cells, pd.Categorical) and len(cells.categories) <= len(cells):
        return _convert(table, name, cells.codes, list(cells.categories), read)
    return _convert(table, name, *distinct(cells), read)


def _recoder(
    table: Table, name: str, recode: Recode, declared: Callable[[str], float | None], wanted: str
) -> Callable[[str], float | None]:
    entries = []
    for target, codes in recode.items():
        try:
            value = declared(target)
        except _Unfit:
            value = None
        if value is None and fold(target) not in MISSING:
            table.problems.append(
                f"[recode.{name}] maps to {target!r}, which must be {wanted}, or NA."
            )
        entries += [(code, nan if value is None else value) for code in codes]
    return _finder(entries)


def as_numbers(
    table: Table, name: str, column: Column, recode: Recode, convert: Convert | None = None
) -> Array:
    """Return the column as numbers in the study's units, with NaN where a value is missing.

    Missing codes are matched before `convert` is applied, and `range` is checked after it. Unusable
    cells are added to the table's problems.
    """
    cells = table.cells[name]
    if cells.dtype.kind in "mM" or name in table.dates:
        problem = DURATIONS if cells.dtype.kind == "m" else DATES
        table.problems.append(f"Column {name!r}: {problem}")
        return np.full(len(cells), nan)
    if not recode and holds_numbers(cells):
        values = without_xport_zero(cells.astype(float, copy=False))
    else:
        values = _parse_numbers(table, name, column, recode)
    if column.missing and (coded := np.isin(values, _missing_codes(cells, column))).any():
        values = np.where(coded, nan, values)
    huge = np.abs(values) > _HUGE
    if huge.any():
        complain(table, name, huge, cells, "not a finite number of a usable size. Correct it.")
        values = np.where(huge, nan, values)
    _check_labels(table, name, column, values)
    if convert:
        values = convert(values)
    if column.range and name not in table.derived:  # for those it is a warning, in derived.py
        low, high = _as_stored(cells, column.range)
        outside = (values < low) | (values > high)
        if outside.any():
            problem = (
                f"outside the range {low:g} to {high:g}. If that is a code for no value, add "
                f"missing = [{spelling(cells[int(outside.argmax())])}] to the column in the study."
            )
            complain(table, name, outside, cells, problem)
    return values


def holds_numbers(cells: Any) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "iufb"


def stands_as_it_is(table: Table, name: str, column: Column, extent: Extent) -> bool:
    """Whether a numeric column with this extent can be used without `as_numbers`.

    That is so if `as_numbers` would find nothing in it to change or report.
    """
    cells, (low, high, _, has_tiny) = table.cells[name], extent
    if has_tiny or name in table.dates or table.labels.get(name):
        return False
    if column.missing and any(low <= code <= high for code in _missing_codes(cells, column)):
        return False
    least, most = _as_stored(cells, column.range) if column.range else (-_HUGE, _HUGE)
    return max(least, -_HUGE) <= low and high <= min(most, _HUGE)


def _missing_codes(cells: Any, column: Column) -> list[float]:
    return _as_stored(cells, [x for x in map(meaning, column.missing) if isinstance(x, float)])


def _as_stored(cells: Any, numbers: Sequence[float]) -> list[float]:
    """The study's numbers, in single precision if the cells are."""
    return np.array(numbers, dtype=np.float32 if cells.dtype == np.float32 else float).tolist()


def unknown_codes(table: Table, name: str, values: Array) -> dict[float, str]:
    """The values of a column of numbers whose labels, in SPSS or Stata, mark them as codes."""
    labels = {
        float(code): label
        for code, label in table.labels.get(name, {}).items()
        if isinstance(code, Real) and (values == code).any()
    }
    far = far_codes(values[~np.isnan(values)]) if labels else []
    return {code: text for code, text in labels.items() if means_unknown(text) or code in far}


def _check_labels(table: Table, name: str, column: Column, values: Array) -> None:
    for code, label in unknown_codes(table, name, values).items():
        if not (column.range and column.range[0] <= code <= column.range[1]):
            problem = (
                f"the file labels it {label[:60]!r}, so it is no measurement. Add missing = "
                f"[{spelling(code)}] to the column in the study, or else a range that holds it."
            )
            complain(table, name, values == code, table.cells[name], problem)


def _parse_numbers(table: Table, name: str, column: Column, recode: Recode) -> Array:
    codes, cells = distinct(table.cells[name])
    local = _recoder(table, name, recode, lambda target: readings(target).get("."), "a number")
    missing = MISSING | {fold(code) for code in column.missing}
    marks = (
        {table.decimal} if table.decimal else marks_shown(c for c in cells if isinstance(c, str))
    )
    two_valued = all(fold(t) in missing or meaning(t) in (0, 1) for t in map(spelling, cells))

    def read(cell: Any) -> float:
        if recode and (value := local(spelling(cell))) is not None:
            return value
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64):
            return float(without_xport_zero(np.float64(cell)))
        text = spelling(cell)
        if fold(text) in missing:
            return nan
        if two_valued and fold(text) in _TRUTH:
            return _TRUTH[fold(text)]
        options = readings(text)
        if not options and (problem := temporal(cell)):
            raise _Unfit(problem)
        if not options and has_unit(text):
            raise _Unfit("not a plain number, but one with a unit. Export the number alone.")
        return float(without_xport_zero(_settle(options, marks, table)))

    return _convert(table, name, codes, cells, read)


def _settle(options: dict[str, float], marks: set[str], table: Table) -> float:
    """Choose among a cell's readings, by the decimal mark of its column or else of its file."""
    if not options or not all(map(isfinite, options.values())):
        raise _Unfit(
            "not a number. Correct it, or declare the column's levels or missing codes under "
            "[columns] in the study."
        )
    if options.get(".") == options.get(","):
        return options["."]
    if len(marks) > 1:
        raise _Unfit("the column mixes decimal points and decimal commas. Use one of the two.")
    if not marks and abs(options[","]) < abs(options["."]):  # such as 1,234
        marks = {","} if table.marks == {","} else set()
    elif not marks:  # such as 1.234
        marks = {"."} if table.marks == {"."} or not (table.marks or table.semicolons) else set()
    if not marks:
        raise _Unfit(f"nothing settles whether that marks decimals or thousands. {_SET_DECIMAL}")
    (mark,) = marks
    if mark not in options:
        raise _Unfit(f"not a number with the decimal mark {mark!r}. Correct it. {_SET_DECIMAL}")
    return options[mark]

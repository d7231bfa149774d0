"""Decides who is eligible under [include].

A row with no value in a criterion's column counts as incomplete, and not as ineligible.
"""

import datetime
import re
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.plan import Criterion, Include
from bfi_flower.study.plan_columns import date_columns, plan_columns
from bfi_flower.study.study import Study
from bfi_flower.study.views import models_of
from bfi_flower.tables.cells import Recode, as_levels, as_numbers, distinct, meaning, spelling
from bfi_flower.tables.convert import Convert
from bfi_flower.tables.date_cells import as_days
from bfi_flower.tables.dates import DATES
from bfi_flower.tables.numbers import MISSING
from bfi_flower.tables.table import Table
from bfi_flower.text import fold, listing

_LEADING_ZERO = re.compile(r"0\d.*")
_TRAILING_ZERO = re.compile(r".*\.\d+0")  # as in 250.10. Exports add a single ".0" by themselves
_DATE_BOUND = (
    "these are dates, not numbers. In [include] write the bound as a date, as in "
    "{ min = 2021-08-31 }. For a model or a table, export the follow-up or the age instead."
)
# How many rows of a code a site that lacks it must be expected to have, before it is named: if it
# has a spelling that the sites with the code have not, and otherwise.
_EXPECTED_IF_ODD, _EXPECTED = 2, 15


def open_levels(study: Study) -> dict[str, list[str]]:
    """Return the levels that criteria name, for each column that declares none of its own.

    These are columns that only criteria use, such as diagnosis codes, and they may hold any value.
    """
    models = models_of(study).values()
    numbers = {name for each in models for name in each.model.columns} | {*study.describe.described}
    named: dict[str, list[str]] = {}
    for each in models:
        for name, criterion in each.include.items():
            declared = study.column(name).levels
            if criterion.levels and not declared and name not in numbers:
                named[name] = list(dict.fromkeys([*named.get(name, ()), *criterion.levels]))
    return named


def criteria_text(study: Study) -> str:
    return " and ".join(each.describe(name) for name, each in study.include.items())


@dataclass
class ColumnReader:
    """Reads a plan's columns as the study declares them, whichever levels a model keeps."""

    study: Study
    recode: Mapping[str, Recode] = field(default_factory=dict)
    convert: Mapping[str, Convert] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.columns, self._open = plan_columns(self.study), open_levels(self.study)
        self._dates = date_columns(self.study)
        self._criteria = {name for each in models_of(self.study).values() for name in each.include}
        self._unlisted: dict[str, dict[str, int]] = {name: {} for name in self._open}
        self.cautions: list[str] = []
        derived = self.study.derive  # the site's [recode] and [convert] are for their sources
        self.recode = {name: x for name, x in self.recode.items() if name not in derived}
        self.convert = {name: x for name, x in self.convert.items() if name not in derived}
        self._for_criteria: dict[tuple[str, Criterion], ColumnReader] = {}

    def for_criterion(self, name: str, criterion: Criterion) -> "ColumnReader":
        """Return a reader of this column for a criterion under [derive]. It shares `cautions`."""
        if (name, criterion) not in self._for_criteria:
            reader, column = copy(self), self.study.column(name)
            is_number = column.range or name in self.convert or name in self.study.derive
            named = None if column.levels or is_number else criterion.levels
            reader.columns, reader._criteria, reader._dates = {name: column}, {name}, set()
            reader._open, reader._unlisted = {name: list(named)} if named else {}, {name: {}}
            self._for_criteria[name, criterion] = reader
        return self._for_criteria[name, criterion]

    def levels_of(self, name: str) -> tuple[str, ...]:
        """The codes whose positions `read` has given for this column; none for a number."""
        if name in self._open:
            return (*self._open[name], *self._unlisted[name])
        return self.columns[name].levels or ()

    def caution(self, text: str) -> None:
        if text not in self.cautions:
            self.cautions.append(text)

    def read(self, table: Table, name: str) -> Array:
        column, codes = self.columns[name], self.recode.get(name, {})
        if name in self._dates:
            return as_days(table, name, column)
        if name in self._criteria and (named := self._open.get(name) or column.levels):
            self._compare_spellings(table, name, named)
        if name in self._open:
            return self._read_open(table, name, codes)
        if column.levels:
            return as_levels(table, name, column, codes, None)
        x = as_numbers(table, name, column, codes, self.convert.get(name))
        if name in self._criteria:
            table.problems[:] = [each.replace(DATES, _DATE_BOUND) for each in table.problems]
        return x

    def _read_open(self, table: Table, name: str, codes: Recode) -> Array:
        """Number the cells of a column of `open_levels`, with the named levels first."""
        named, others = self._open[name], self._unlisted[name]
        levels, missing = _Codes(named), _Codes(self.columns[name].missing)
        targets = {code: target for target, own in codes.items() for code in own}
        local = _Codes(list(targets))
        labels = {spelling(code): label for code, label in table.labels.get(name, {}).items()}

        def position(cell: Any) -> float:
            forms = [cell, *filter(None, [labels.get(spelling(cell))])]
            if recoded := local.find(forms):
                forms = [targets[recoded]]
            if level := levels.find(forms):
                return named.index(level)
            is_missing = missing.find(forms) or fold(spelling(forms[0])) in MISSING
            return (
                np.nan
                if is_missing
                else len(named) + others.setdefault(spelling(cell), len(others))
            )

        of_row, cells = distinct(table.cells[name])
        return np.array([*map(position, cells), np.nan], dtype=float)[of_row]

    def _compare_spellings(self, table: Table, name: str, named: Sequence[str]) -> None:
        """Warn where codes that are equal as numbers, such as 0389 and 389, may be confused."""
        recoded = {code for own in self.recode.get(name, {}).values() for code in own}
        spelled = {spelling(cell).strip() for cell in distinct(table.cells[name])[1]} - recoded
        numbers: dict[str | float, set[str]] = {}
        for text in spelled - {*named}:
            numbers.setdefault(meaning(text), set()).add(text)
        for level in named:
            alike = numbers.get(meaning(level), set()) if isinstance(meaning(level), float) else ()
            others = [text for text in sorted(alike) if not text.isalpha()]
            if others and (level in spelled or _zeros_matter(level, others[0])):
                text = (
                    f"Column {name!r} has {listing(map(repr, others))}, where the study has the "
                    f"code {level!r}. These are one number but may be different codes, so "
                    "eligibility or a derived column may be wrong. Export the codes as text, as "
                    f"the study spells them, or map them under [recode.{name}] in the site "
                    "file."
                )
                self.caution(text)

    def fails(self, include: Include, values: Mapping[str, Array], n: int) -> Mask:
        """The rows that are known to miss a criterion."""
        failing = np.zeros(n, dtype=bool)
        for name, criterion in include.items():
            failing |= ~self.meets(name, criterion, values[name]) & ~np.isnan(values[name])
        return failing

    def meets(self, name: str, criterion: Criterion, x: Array) -> Mask:
        if not criterion.levels:
            low, high = _number(criterion.min, -np.inf), _number(criterion.max, np.inf)
            return ((x >= low) & (x <= high)) | _is_any(x, [low, high])
        if levels := self._open.get(name) or self.columns[name].levels:
            return np.isin(x, [levels.index(level) for level in criterion.levels])
        return _is_any(x, [m for m in map(meaning, criterion.levels) if isinstance(m, float)])


def _number(bound: float | datetime.date | None, otherwise: float) -> float:
    if isinstance(bound, datetime.date):
        return bound.toordinal()
    return otherwise if bound is None else bound


def at_least(x: Array, bound: float) -> Mask:
    """Return which values reach the bound, also where they were stored in single precision."""
    return (x >= bound) | _is_any(x, [bound])


def _is_any(x: Array, numbers: list[float]) -> Mask:
    """Return which values equal one of the numbers, in double or in single precision."""
    with np.errstate(over="ignore"):
        return np.isin(x, [*numbers, *np.array(numbers, dtype=np.float32).astype(float)])


def _zeros_matter(code: str, text: str) -> bool:
    """Whether two spellings of one number are different codes, as diagnoses 0389 and 389 are."""
    padded = _LEADING_ZERO.fullmatch(code) or _LEADING_ZERO.fullmatch(text)
    return bool(padded or _TRAILING_ZERO.fullmatch(code))


class _Codes:
    """Matches cells to a list of codes. A cell may match none of them."""

    def __init__(self, codes: Sequence[str]) -> None:
        self._by_meaning: dict[str | float, list[str]] = {}
        for code in codes:
            self._by_meaning.setdefault(meaning(code), []).append(code)

    def find(self, forms: Sequence[Any]) -> str | None:
        """Return the code that matches one of `forms`, which are a cell and its label, or None.

        Leading and trailing zeros count only in text, since a cell stored as a number has lost
        them.
        """
        for cell in forms:
            text = spelling(cell).strip()
            alike = self._by_meaning.get(meaning(text), [])
            if text in alike:
                return text
            is_number = not isinstance(cell, str) or isinstance(meaning(text), str)
            for code in alike:
                if is_number or not _zeros_matter(code, text):
                    return code
        return None


def unseen_cautions(study: Study, sites: Mapping[str, Mapping[str, Array]]) -> list[str]:
    """Warn of codes that the study includes but that a site's table lacks.

    `sites` holds the values of all rows, eligible or not.
    """
    cautions = []
    for name, named in open_levels(study).items():
        cautions += [
            f"{fact}, which the study includes. If it is spelled otherwise, those patients are "
            "lost: add that spelling to the criterion, or declare all levels under [columns]."
            for fact in unseen_codes(name, named, {site: x[name] for site, x in sites.items()})
        ]
    return cautions


def unseen_codes(name: str, named: Sequence[str], sites: Mapping[str, Array]) -> list[str]:
    """Return clauses that say which of the named codes of a column are lacking, and where."""
    known = {site: x[~np.isnan(x)] for site, x in sites.items()}
    lacking: dict[str, list[str]] = {}
    for k, level in enumerate(named):
        odd = _sites_lacking(known, k, len(named))
        if odd or not any((x == k).any() for x in known.values()):
            lacking.setdefault(f" at {listing(odd)}" if odd else "", []).append(level)
    return [f"No row{where} has {name} = {listing(levels)}" for where, levels in lacking.items()]


def _sites_lacking(sites: Mapping[str, Array], code: int, listed: int) -> list[str]:
    """The sites that lack a code which others have, where chance hardly explains that."""
    counts = {site: np.count_nonzero(x == code) for site, x in sites.items()}
    if not any(counts.values()) or all(counts.values()):
        return []
    share = sum(counts.values()) / sum(map(len, sites.values()))
    usual = np.unique(np.concatenate([x for site, x in sites.items() if counts[site]]))
    found = []
    for site, x in sites.items():
        if not counts[site] and len(others := x[x >= listed]):
            fewest = _EXPECTED if np.isin(others, usual).all() else _EXPECTED_IF_ODD
            found += [site] if share * len(x) >= fewest else []
    return found

"""Makes the columns of [derive], and adds them to a table as if the export had held them.

All later steps then read and check them like any other column. Each source is read as the study
declares it, after the site's [recode] and [convert].
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.arithmetic import Node
from bfi_flower.study.derive import Derive, Derived, needed, sources
from bfi_flower.study.plan import Criterion
from bfi_flower.study.study import Study
from bfi_flower.tables.cells import as_levels, as_numbers, distinct
from bfi_flower.tables.date_cells import as_days, holds_dates, placeholder_caution
from bfi_flower.tables.dates import in_disguise
from bfi_flower.tables.eligibility import ColumnReader, at_least, unseen_codes
from bfi_flower.tables.numbers import marks_shown
from bfi_flower.tables.table import Request, Table, refuse
from bfi_flower.text import counted


class Source(NamedTuple):
    """A column of the export that a derived one was made from. NaN marks a gap."""

    values: Array  # numbers, days, or positions among `levels`
    levels: tuple[str, ...] = ()
    is_date: bool = False

    def take(self, rows: np.ndarray) -> "Source":
        return self._replace(values=self.values[rows])


class Made(NamedTuple):
    """What remains of making a table's derived columns, for the ledger and for warnings."""

    sources: Mapping[str, Source]
    coded: Mapping[tuple[str, str], Array]  # by composite and source, which of its codes a row has
    chosen: Mapping[str, Mask]  # by derived column, the gaps that the study's own choices made
    # For the rules: by column and "", each derived column and each number that arithmetic reads;
    # and by composite and source, who meets that criterion.
    ingredients: Mapping[tuple[str, str], Array]

    def take(self, rows: np.ndarray) -> "Made":
        sources = {name: each.take(rows) for name, each in self.sources.items()}
        coded = {key: x[rows] for key, x in self.coded.items()}
        chosen = {name: x[rows] for name, x in self.chosen.items()}
        return Made(sources, coded, chosen, {key: x[rows] for key, x in self.ingredients.items()})


def with_sources(study: Study, request: Request) -> Request:
    """Return the request with the sources of each derived column in the place of that column."""
    text = set(request.text)
    for each in needed(study.derive, request.names).values():
        coded = (name for name, x in each.criteria.items() if x.levels or x.is_dated)
        text.update(each.inputs if each.levels else coded)
    return replace(request, names=sources(study.derive, request.names), text=frozenset(text))


def make_derived(reader: ColumnReader, table: Table, derive: Derive) -> Made:
    """Add these columns to the table, in their order. Raises DataError for a faulty source."""
    maker = _Maker(reader, table)
    for name, each in derive.items():
        table.cells[name] = maker.make(name, each)
        table.derived.add(name)
        maker.note_chosen_gaps(name, each)
    table.problems[:] = dict.fromkeys(table.problems)  # a source can be read for several columns
    refuse(table.source, table.problems)
    exported = {name: x for name, x in maker.sources.items() if name not in reader.study.derive}
    return Made(exported, maker.coded, maker.chosen, maker.ingredients)


def unseen_code_cautions(study: Study, sites: Mapping[str, Made]) -> list[str]:
    """Warn of codes that a composite looks for, but that a site's table lacks."""
    cautions = []
    for key in next(iter(sites.values())).coded if sites else ():
        name, source = key
        named = study.derive[name].criteria[source].levels or ()
        cautions += [
            f"{fact}, which {name} looks for. If it is spelled otherwise, {name} is wrong: add "
            "that spelling under [derive], or declare all levels under [columns]."
            for fact in unseen_codes(source, named, {s: x.coded[key] for s, x in sites.items()})
        ]
    return cautions


def band(derived: Derived, x: Array) -> Array:
    """Return the position of each value's band."""
    return np.where(np.isnan(x), np.nan, sum(at_least(x, cut) for cut in derived.cuts))


def composite(derived: Derived, criteria: Iterable[tuple[Mask, Mask]]) -> Array:
    """Return the column, given for each criterion who meets it and who has a gap.

    One criterion that is met settles `any`, and one that is missed settles `all`.
    """
    settled = has_gap = np.zeros((), dtype=bool)
    for meets, gap in criteria:
        settled, has_gap = settled | ((meets == bool(derived.any)) & ~gap), has_gap | gap
    return np.where(has_gap & ~settled, np.nan, settled == bool(derived.any))


class _Maker:
    def __init__(self, reader: ColumnReader, table: Table) -> None:
        self.reader, self.table, self.study = reader, table, reader.study
        self.sources: dict[str, Source] = {}
        self.coded: dict[tuple[str, str], Array] = {}
        self.chosen: dict[str, Mask] = {}
        self.ingredients: dict[tuple[str, str], Array] = {}

    def note_chosen_gaps(self, name: str, derived: Derived) -> None:
        """A gap is the study's choice unless a source is truly empty there."""
        is_true = np.zeros(len(self.table.rows), dtype=bool)
        for source in derived.inputs:
            gap = np.isnan(self.sources[source].values)
            is_true |= gap & ~self.chosen.get(
                source, np.bool_(bool(self.study.column(source).missing))
            )
        self.chosen[name] = pd.isna(self.table.cells[name]) & ~is_true

    def make(self, name: str, derived: Derived) -> Array | pd.Categorical:
        if tree := derived.arithmetic:
            x = self._value(name, tree)
        elif derived.criteria:
            x = composite(derived, [self._meets(name, *x) for x in derived.criteria.items()])
        elif derived.cuts:
            x = band(derived, self._numbers(derived.inputs[0]))
        else:
            x = self._merged(name, derived.inputs[0], derived)
        self.ingredients[name, ""] = x
        if not (levels := derived.made_levels):
            return x
        codes = np.nan_to_num(x, nan=-1).astype(np.intp)
        return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))

    def _merged(self, name: str, source: str, derived: Derived) -> Array:
        if source in self.reader.convert:
            self.table.problems.append(
                f"[convert] is for numbers, but {name} takes {source!r} as codes. Use [recode]."
            )
        advice = (
            f"Correct it, map it under [recode.{source}] in the site file, or in the study add it "
            f"to a level of {name} under [derive], or to missing under [columns]."
        )
        column = self.study.column(source).model_copy(update={"levels": derived.codes})
        x = as_levels(self.table, source, column, self.reader.recode.get(source, {}), advice)
        self.sources.setdefault(source, Source(x, derived.codes))
        merged = [k for k, (_, codes) in enumerate(derived.levels) for _ in codes]
        return np.array([*merged, np.nan])[np.nan_to_num(x, nan=-1).astype(np.intp)]

    def _meets(self, name: str, source: str, criterion: Criterion) -> tuple[Mask, Mask]:
        reader = self.reader.for_criterion(source, criterion)
        if criterion.is_dated:
            x = self._days(source)
        elif reader.levels_of(source):
            x = reader.read(self.table, source)
            self.sources.setdefault(source, Source(x, reader.levels_of(source)))
            if not self.study.column(source).levels:
                self.coded[name, source] = x
        else:
            x = self._numbers(source)
        meets, gap = reader.meets(source, criterion, x), np.isnan(x)
        self.ingredients[name, source] = np.where(gap, np.nan, meets)
        return meets, gap

    def _value(self, name: str, tree: Node) -> Array:
        has_gap = np.zeros(len(self.table.rows), dtype=bool)

        def read(node: Node) -> Array | None:
            if node.column:
                x = self._numbers(node.column)
            elif node.pair and any(map(self._holds_dates, node.pair)):
                x = self._days(node.pair[0]) - self._days(node.pair[1])
            else:
                return None
            has_gap[np.isnan(x)] = True
            return x

        x = tree.result(read)
        self.ingredients |= {(each, ""): self.sources[each].values for each in tree.columns}
        if undefined := int((np.isnan(x) & ~has_gap).sum()):
            self.reader.caution(
                f"{name} is undefined in {counted(undefined, 'row')}, as after a division by zero "
                "or the log of a number that is not positive. It counts as missing there, which "
                "can bias the result. Check its sources."
            )
        # This is no error, since arithmetic could make a site fail by one chosen patient's value.
        low, high = self.study.column(name).range or (-np.inf, np.inf)
        if outside := int(((x < low) | (x > high)).sum()):
            self.reader.caution(
                f"{name} is outside its range of {low:g} to {high:g} in {counted(outside, 'row')}, "
                "and is used there as it stands. Check its sources."
            )
        return x

    def _numbers(self, name: str) -> Array:
        table, column, cells = self.table, self.study.column(name), self.table.cells[name]
        if cells.dtype.kind == "O":
            table.marks |= marks_shown(cell for cell in cells[:1000] if isinstance(cell, str))
        recode, convert = self.reader.recode.get(name, {}), self.reader.convert.get(name)
        x = as_numbers(table, name, column, recode, convert)
        if not column.range and in_disguise(name, x, is_time=False):
            table.problems.append(
                f"Column {name!r}: by the size of its values, these are dates or durations in an "
                "unknown unit. Export dates as year-month-day, as in 2021-08-31. If the numbers "
                "are meant as they stand, declare the column's range in the study."
            )
        self.sources[name] = Source(x)
        return x

    def _days(self, name: str) -> Array:
        days = as_days(self.table, name, self.study.column(name))
        for text in placeholder_caution(name, days):
            self.reader.caution(text)
        self.sources[name] = Source(days, is_date=True)
        return days

    def _holds_dates(self, name: str) -> bool:
        if name in self.study.derive or self.study.column(name).range:
            return False
        return name in self.table.dates or holds_dates(distinct(self.table.cells[name])[1])

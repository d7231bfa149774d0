"""From a table to the complete, checked rows that a study is fitted on."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.models.by_patient import PATIENT, by_patient
from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.study.model import Model
from bfi_flower.tables.cautions import column_cautions, table_cautions
from bfi_flower.tables.cells import (
    Recode,
    as_levels,
    as_numbers,
    complain,
    holds_numbers,
    spelling,
    stands_as_it_is,
)
from bfi_flower.tables.codes import is_customary
from bfi_flower.tables.cohort import Cohort
from bfi_flower.tables.convert import Convert
from bfi_flower.tables.dates import EARLIEST, in_disguise
from bfi_flower.tables.extents import Extents, extents_of
from bfi_flower.tables.ids import checking, patient_numbers, read_ids
from bfi_flower.tables.numbers import marks_shown
from bfi_flower.tables.read import Data, read_table
from bfi_flower.tables.table import ReadOptions, Request, Table, refuse
from bfi_flower.tables.totals import totals_problems
from bfi_flower.text import counted, listing

_AS_FOUND = ReadOptions()


@dataclass
class Rows:
    """Where a patient has several rows, `values` also holds whose each is, under PATIENT."""

    values: dict[str, Array]
    n: int  # the rows
    dropped: int = 0
    missing: Mapping[str, int] = field(default_factory=dict)  # the dropped rows, by column
    blank: int = 0  # rows with no value at all, such as a file's empty lines
    ids: np.ndarray | None = None  # as text, where the study has an id. They never leave the site
    cautions: list[str] = field(default_factory=list)  # for the steward: they hold counts
    cohort: Cohort | None = None  # for a plan: the same rows, with all of its columns
    # The subgroups that are left empty here, since a check failed on their few patients.
    unusable: Mapping[str, DataError] = field(default_factory=dict)
    table: object = None  # under [impute], the `PlanTable` that they are from
    kept: Mask | None = None  # which rows of the export these are, if not all

    @property
    def in_export(self) -> Index:
        """Each row's place in the export, counted from 0."""
        return np.arange(self.n) if self.kept is None else np.flatnonzero(self.kept)

    @property
    def patients(self) -> int:
        """Without an id, each row counts as one."""
        return by_patient(self.values).n if PATIENT in self.values else self.n

    @property
    def all_ineligible(self) -> bool:
        return bool(self.cohort and self.cohort.ineligible and not self.n and not self.dropped)

    def with_ids(self, model: Model, ids: np.ndarray | None) -> "Rows":
        return replace(self, values=self.values | patient_numbers(model, ids), ids=ids)

    def without(self, models: Iterable[str]) -> "Rows":
        """Return a plan's rows with nobody in these of its models, which then are not sent."""
        if not self.cohort:
            return self
        nobody = dict.fromkeys(models, np.zeros(self.cohort.size, dtype=bool))
        return replace(self, cohort=replace(self.cohort, members={**self.cohort.members, **nobody}))

    def take(self, rows: Index) -> "Rows":
        values = {name: column[rows] for name, column in self.values.items()}
        return Rows(values, len(rows), ids=None if self.ids is None else self.ids[rows])


def dropped_note(tables: Iterable[Rows]) -> list[str]:
    total, missing = 0, Counter[str]()
    for rows in tables:
        total += rows.dropped
        missing.update(rows.missing)
    why = listing((f"{name}: {count:,}" for name, count in missing.items()), 20)
    return [f"Dropped {counted(total, 'row')} with a missing value ({why})."] if total else []


def nothing_complete(tables: Iterable[Rows]) -> str:
    return (
        f"No row is complete. {' '.join(dropped_note(tables))} If a patient's values stand on "
        "several rows, as with REDCap's repeating instruments, export one row for each patient."
    )


def request_for(
    model: Model,
    names: Sequence[str],
    labels: Sequence[str] = (),
    options: ReadOptions | None = None,
) -> Request:
    """A request for these columns of the model, and for `labels`, such as a site column."""
    text = frozenset(labels).union(name for name in names if model.columns[name].levels)
    return Request(list(dict.fromkeys([*names, *labels])), text, options=options or _AS_FOUND)


def load_rows(
    model: Model,
    data: Data,
    *,
    options: ReadOptions | None = None,
    rename: Mapping[str, str] | None = None,
    recode: Mapping[str, Recode] | None = None,
    id_column: str | None = None,
    convert: Mapping[str, Convert] | None = None,
) -> Rows:
    names = model.formula.columns
    request = request_for(model, names, [id_column] if id_column else [], options)
    request = replace(request, text=request.text.union(recode or ()), rename=rename or {})
    table = read_table(data, request)
    with nullcontext() if table.problems else checking(table, id_column):
        values = interpret(model, table, names, recode, convert)
    ids = read_ids(model, table, id_column, values) if id_column else None
    rows = complete_rows(values, table.extents)
    extents = table.extents if rows.n == len(table.rows) else None
    cautions = column_cautions(model.columns, rows.values, extents)
    cautions += table_cautions(model, rows.values, ids is not None)
    if rows.dropped and not rows.n:
        cautions.insert(0, nothing_complete([rows]))
    return replace(rows.with_ids(model, ids), cautions=cautions)


def interpret(
    model: Model,
    table: Table,
    names: Sequence[str],
    recode: Mapping[str, Recode] | None = None,
    convert: Mapping[str, Convert] | None = None,
    site_of: Array | None = None,
) -> dict[str, Array]:
    """The columns as numbers, NaN where missing. All of the table's problems are raised at once."""
    names = [name for name in names if name in table.cells]
    for name in names:
        if not model.columns[name].levels and table.cells[name].dtype.kind == "O":
            table.marks |= marks_shown(c for c in table.cells[name][:1000] if isinstance(c, str))
    values = _read_columns(model, table, names, recode or {}, convert or {})
    if model.outcome in values:  # it is read many times, here and in the fit
        values[model.outcome] = np.ascontiguousarray(values[model.outcome])
    _check_meaning(model, table, values)
    if model.outcome in values:  # a total explains the other problems, whose advice would mislead
        refuse(table.source, totals_problems(table, values, site_of))
    _check_dates(model, table, values)
    refuse(table.source, table.problems)
    table.cells = {name: cells for name, cells in table.cells.items() if name not in values}
    return values


def _read_columns(
    model: Model,
    table: Table,
    names: Sequence[str],
    recode: Mapping[str, Recode],
    convert: Mapping[str, Convert],
) -> dict[str, Array]:
    """Also sets the table's `extents`.

    So that a large table is never held twice, numbers that need no change stay where they are,
    and other cells are let go once their values can stand in for them in a message.
    """
    plain = {}
    for name in names:
        is_changed = model.columns[name].levels or name in recode or name in convert
        if holds_numbers(table.cells[name]) and not is_changed:
            plain[name] = table.cells[name].astype(float, copy=False)
            if table.cells[name].dtype.kind in "iu":
                table.cells[name] = plain[name]
    extents, values, changed = extents_of(plain), {}, {}
    for name in names:
        column, codes, change = model.columns[name], recode.get(name, {}), convert.get(name)
        if name in plain and stands_as_it_is(table, name, column, extents[name]):
            values[name] = plain[name]
        elif not column.levels:
            plain.pop(name, None)
            values[name] = changed[name] = as_numbers(table, name, column, codes, change)
        else:
            advice = _event_advice(model, name)
            values[name] = changed[name] = as_levels(table, name, column, codes, advice)
            if change:
                table.problems.append(
                    f"[convert] is for numbers, but {name!r} has levels. Use [recode]."
                )
            if name != model.outcome:
                table.cells[name] = values[name]
    table.extents = extents | extents_of(changed)
    return values


def complete_rows(values: dict[str, Array], extents: Extents | None = None) -> Rows:
    """Drop rows with a missing value, in place. A row with no value at all is counted apart."""
    doubtful = (name for name in values if not (extents and extents[name].is_complete))
    gaps = {name: gap for name in doubtful if (gap := np.isnan(values[name])).any()}
    n = len(next(iter(values.values())))
    if not gaps:
        return Rows(values, n)
    incomplete = reduce(np.logical_or, gaps.values())
    blank = reduce(np.logical_and, gaps.values()).sum() if len(gaps) == len(values) > 1 else 0
    complete = ~incomplete
    for name in values:
        values[name] = values[name][complete]
    counts = {name: int(gap.sum() - blank) for name, gap in gaps.items() if gap.sum() > blank}
    dropped = int(incomplete.sum() - blank)
    return Rows(values, int(complete.sum()), dropped, counts, int(blank), kept=complete)


def _event_advice(model: Model, name: str) -> str | None:
    """An event with a third code. Calling it missing would drop, say, every censored patient."""
    if name != model.outcome or not model.event_levels:
        return None
    if model.causes:
        return (
            "Every code must count as censored or as a cause, since a row that is left out biases "
            f"the result. Add it to the levels, or map it under [recode.{name}] in the site file."
        )
    no, yes = model.event_levels
    return (
        "Every code must count as the event or as none, since a row that is left out biases the "
        f"result. Merge them in the export, or under [recode.{name}] in the site file: "
        f'"{yes}" = [the codes of the event], "{no}" = [all others].'
    )


def _check_dates(model: Model, table: Table, values: Mapping[str, Array]) -> None:
    for name, x in values.items():
        column = model.columns[name]
        if column.levels or column.range or table.extents[name].high < EARLIEST:
            continue
        if problem := in_disguise(name, x, is_time=name in model.times):
            table.problems.append(
                f"Column {name!r}: by the size of its values, {problem} If they are meant as they "
                "stand, declare the column's range in the study."
            )


def _check_events(model: Model, table: Table, y: Array) -> None:
    name, other = model.outcome, (y != 0) & (y != 1) & ~np.isnan(y)
    if not other.any():
        return
    codes = [spelling(code) for code in np.unique(y[~np.isnan(y)])[:100]]
    if len(codes) <= 2:
        pair = '", "'.join(codes if len(codes) == 2 else ["1", "2"])
        advice = (
            "For other codes declare its levels under [columns], the event second, as in "
            f'{name} = {{ levels = ["{pair}"] }}.'
        )
    elif len(codes) <= 6:
        advice = f"It has the {len(codes)} codes {listing(codes)}. {_event_advice(model, name)}"
        if any(is_customary(code) for code in np.unique(y[other])):
            advice += ' Only a code for "not known" belongs under missing in the study.'
    else:
        advice = "Export a row for each patient, not counts or shares, or use another family."
    complain(table, name, other, table.cells[name], f"the outcome must be 0 or 1. {advice}")


def _check_meaning(model: Model, table: Table, values: Mapping[str, Array]) -> None:
    """Values that are numbers, but not ones that the model can take."""

    def forbid(name: str, where: Mask, problem: str) -> None:
        complain(table, name, where, table.cells[name], problem)

    for factor in (*model.formula.outcome, *model.formula.factors):
        if factor.kind in ("log", "sqrt") and (x := values.get(factor.column)) is not None:
            undefined = x <= 0 if factor.kind == "log" else x < 0
            problem = f"{factor.name} is not defined there. Correct it, or list it under missing."
            forbid(factor.column, undefined, problem)
    y = values.get(model.outcome)
    if y is not None and model.causes:
        y = model.response(values)
    elif y is not None and model.event_levels:
        _check_events(model, table, y)
    if not all(name in values for name in model.times):
        return
    for name in model.times:
        forbid(name, values[name] < 0, "a time cannot be negative. Correct it.")
    if len(model.times) == 2:
        problem = f"it must be later than {model.times[0]!r}. Correct or remove the row."
        forbid(model.times[1], values[model.times[1]] <= values[model.times[0]], problem)
    stop = values[model.times[-1]] if model.times else None
    for rows, problem in () if y is None else model.family.impossible(y, stop):
        forbid(model.times[-1] if model.times else model.outcome, rows, problem)

"""The study's `id` column: each complete row has one, and no patient counts twice."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

from bfi_flower.errors import DataError
from bfi_flower.models.by_patient import PATIENT, ByPatient
from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.study.model import Model
from bfi_flower.tables.cells import distinct, spelling
from bfi_flower.tables.numbers import MISSING
from bfi_flower.tables.table import Table, refuse
from bfi_flower.text import counted


def all_ids(table: Table, name: str) -> np.ndarray:
    """The id of each row of the table as text, or None where it has none. Nothing is checked."""
    cells = table.cells[name]
    if isinstance(cells, np.ndarray) and pd.api.types.infer_dtype(cells, skipna=False) == "string":
        return _known(cells.tolist())
    codes, uniques = distinct(cells)
    texts = [cell if isinstance(cell, str) else spelling(cell) for cell in uniques]
    return _known([*texts, ""])[codes]


def _known(texts: list[str]) -> np.ndarray:
    known = [None if text.casefold() in MISSING else text for text in map(str.strip, texts)]
    return np.array(known, dtype=object)


def numbered(ids: np.ndarray) -> Array:
    """A number for each row's patient. A row without an id is a patient of its own."""
    numbers = pd.factorize(ids)[0]
    return np.where(numbers < 0, len(ids) + np.arange(len(ids)), numbers).astype(float)


@contextmanager
def checking(table: Table, id_column: str | None, rows: Mask | None = None) -> Iterator[None]:
    """Record on any DataError how many patients the failing check covered: those of `rows`, or all.

    The study chooses those patients. If they are few, the site must hide the failure, since it
    would tell of them.
    """
    try:
        yield
    except DataError as error:
        if error.patients is None:
            labels = numbered(all_ids(table, id_column)) if id_column else None
            patients = ByPatient(len(table.rows), labels)
            error.patients = patients.n if rows is None else patients.count(rows)
        raise


def patient_numbers(model: Model, ids: np.ndarray | None) -> dict[str, Array]:
    """Return the extra column by which `by_patient` groups rows, if a patient can have several."""
    return {PATIENT: numbered(ids)} if ids is not None and model.is_start_stop else {}


def read_ids(
    model: Model,
    table: Table,
    name: str,
    values: Mapping[str, Array],
    site_of: Array | None = None,
) -> np.ndarray:
    """The id of each complete row, as text. Each site may number its patients from 1."""
    complete = np.ones(len(table.rows), dtype=bool)
    for column in (*values.values(), *([] if site_of is None else [site_of])):
        complete &= ~np.isnan(column)
    ids = all_ids(table, name)[complete]
    with checking(table, name, complete):
        _check_ids(model, table, name, ids, complete, values, site_of)
    return ids


def _are_all_different(ids: np.ndarray) -> bool:
    """True only if each row has an id of its own. Unlike a table of all ids, it stays in cache."""
    hashes = np.append(np.fromiter(map(hash, ids), np.int64, len(ids)), hash(None))
    hashes.sort()
    return bool((hashes[1:] != hashes[:-1]).all())


def _check_ids(
    model: Model,
    table: Table,
    name: str,
    ids: np.ndarray,
    complete: Mask,
    values: Mapping[str, Array],
    site_of: Array | None,
) -> None:
    if _are_all_different(ids):
        return
    rows = table.rows[complete]
    patient, _ = pd.factorize(ids)
    if (absent := patient < 0).any():
        problem = (
            f"Column {name!r} is the study's id, but is empty in {counted(absent.sum(), 'row')}, "
            f"first in row {rows[absent][0]}. Give each row its patient's id."
        )
        refuse(table.source, [problem])
    if site_of is not None:
        patient = patient + site_of[complete].astype(np.int64) * len(patient)
    times = [values[time][complete] for time in model.times]
    earlier, later = _repeats(patient, times if len(times) == 2 else None)
    if len(later):
        how = " for times that overlap" if len(times) == 2 else ""
        problem = (
            f"Column {name!r} repeats an id{how} in {counted(len(later), 'row')}: row "
            f"{rows[later[0]]} has that of row {rows[earlier[0]]}. A patient who counts twice "
            "makes the standard errors too small. Remove the duplicates."
        )
        if len(times) < 2:
            problem += " Only Surv(start, stop, event) takes several rows of a patient."
        refuse(table.source, [problem])
    if model.causes and len(times) == 2:
        order = np.lexsort((times[0], patient))
        has_ended = values[model.outcome][complete][order[:-1]] > 0
        if len(after := order[1:][has_ended & (np.diff(patient[order]) == 0)]):
            problem = (
                f"Column {model.outcome!r} has competing causes, so a patient's first event ends "
                f"their follow-up. But row {rows[after[0]]} follows one. Remove such rows."
            )
            refuse(table.source, [problem])


def _repeats(patient: Index, interval: list[Array] | None) -> tuple[Index, Index]:
    """Pairs of rows of one patient. Under Surv(start, stop, event), only those that overlap."""
    order = np.lexsort((interval[0], patient)) if interval else np.argsort(patient, kind="stable")
    earlier, later = order[:-1], order[1:]
    twice: Mask = patient[earlier] == patient[later]
    if interval:
        start, stop = interval
        twice &= start[later] < stop[earlier]
    return earlier[twice], later[twice]

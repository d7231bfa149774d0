"""Who is eligible by [include]. A row that lacks a criterion's column is incomplete instead."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.plan import Criterion, Include
from bfi_flower.study.plan_columns import plan_columns
from bfi_flower.study.sections import Column
from bfi_flower.study.study import Study
from bfi_flower.study.views import models_of
from bfi_flower.tables.cells import Recode, as_levels, as_numbers, distinct, meaning, spelling
from bfi_flower.tables.convert import Convert
from bfi_flower.tables.numbers import MISSING
from bfi_flower.tables.table import Table
from bfi_flower.text import fold, listing


def open_levels(study: Study) -> dict[str, list[str]]:
    """The columns that only criteria use and that declare no levels, with the levels named."""
    models = models_of(study).values()
    numbers = {name for each in models for name in each.model.columns} | {*study.describe.columns}
    named: dict[str, list[str]] = {}
    for each in models:
        for name, criterion in each.include.items():
            declared = study.columns.get(name, Column()).levels
            if criterion.levels and not declared and name not in numbers:
                named[name] = list(dict.fromkeys([*named.get(name, ()), *criterion.levels]))
    return named


@dataclass
class ColumnReader:
    """Reads a plan's columns as the study declares them, whichever levels a model keeps."""

    study: Study
    recode: Mapping[str, Recode] = field(default_factory=dict)
    convert: Mapping[str, Convert] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.columns, self._open = plan_columns(self.study), open_levels(self.study)
        self.cautions: list[str] = []

    def read(self, table: Table, name: str) -> Array:
        column, codes = self.columns[name], self.recode.get(name, {})
        if name in self._open:
            return self._read_open(table, name, codes)
        if column.levels:
            return as_levels(table, name, column, codes, None)
        return as_numbers(table, name, column, codes, self.convert.get(name))

    def _read_open(self, table: Table, name: str, codes: Recode) -> Array:
        """The named levels come first, and whatever else the table has after them."""
        named, column = self._open[name], self.columns[name]
        taken = {meaning(text) for text in (*named, *column.missing)}
        labels = {spelling(code): label for code, label in table.labels.get(name, {}).items()}
        found = [spelling(cell) for cell in distinct(table.cells[name])[1]]
        others = {
            meaning(text): text
            for text in (*codes, *found)
            if fold(text) not in MISSING
            and not {meaning(text), meaning(labels.get(text, text))} & taken
        }
        levels = column.model_copy(update={"levels": (*named, *others.values())})
        x = as_levels(table, name, levels, codes, None)
        if unseen := [level for k, level in enumerate(named) if not (x == k).any()]:
            text = (
                f"No row has {name} = {listing(unseen)}, which the study includes. If it is "
                "spelled otherwise, those patients are lost: declare all levels under [columns]."
            )
            self.cautions += [] if text in self.cautions else [text]
        return x

    def fails(self, include: Include, values: Mapping[str, Array], n: int) -> Mask:
        """The rows that are known to miss a criterion."""
        failing = np.zeros(n, dtype=bool)
        for name, criterion in include.items():
            failing |= ~self._meets(name, criterion, values[name]) & ~np.isnan(values[name])
        return failing

    def _meets(self, name: str, criterion: Criterion, x: Array) -> Mask:
        if not criterion.levels:
            low = -np.inf if criterion.min is None else criterion.min
            high = np.inf if criterion.max is None else criterion.max
            # A bound holds also where the file stored that very number in single precision.
            with np.errstate(over="ignore"):
                at_bound = np.isin(x, np.array([low, high], dtype=np.float32).astype(float))
            return ((x >= low) & (x <= high)) | at_bound
        if levels := self._open.get(name) or self.columns[name].levels:
            return np.isin(x, [levels.index(level) for level in criterion.levels])
        return np.isin(x, [m for m in map(meaning, criterion.levels) if isinstance(m, float)])

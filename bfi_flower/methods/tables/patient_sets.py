"""The sets of patients that a study's numbers are sums over. Both ledgers keep track of each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bfi_flower.methods.tables.life_table import LIFE_TABLE
from bfi_flower.methods.tables.release import group_of, table_block
from bfi_flower.models.linalg import Mask
from bfi_flower.study.plan_columns import arms, required_columns
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, row_sets, spoken
from bfi_flower.tables.rows import Rows


@dataclass(frozen=True)
class PatientSet:
    """The patients of a model; or of a table, in one group or with a value in one column."""

    name: str  # for messages. The main model's is TOP
    models: tuple[str, ...] = ()  # the models that are fitted on just these patients
    tables: tuple[str, ...] = ()  # the blocks of the plan's tables that sum over them
    group: int | None = None  # a level of [describe] by
    column: str | None = None

    @property
    def is_subgroup(self) -> bool:
        return bool(self.models) and self.name != TOP

    def members(self, study: Study, rows: Rows) -> Mask:
        if not (cohort := rows.cohort):
            return np.ones(rows.n, dtype=bool)
        chosen = cohort.members[self.models[0] if self.models else TOP]
        if self.group is not None:
            chosen = chosen & (group_of(study, cohort, rows.n) == self.group)
        if self.column:
            chosen = chosen & ~np.isnan(cohort.described(self.column))
        return chosen


def patient_sets(study: Study) -> Iterator[PatientSet]:
    """The main model's come first."""
    of_model, table = row_sets(study), study.describe
    tables = (*map(table_block, table.columns), *([LIFE_TABLE] if table.times else []))
    for rows in dict.fromkeys(of_model.values()):
        models = tuple(name for name, each in of_model.items() if each == rows)
        yield PatientSet(TOP, models, tables) if rows == TOP else PatientSet(spoken(rows), models)
    with_gaps = [name for name in table.columns if name not in required_columns(study)]
    for name in with_gaps:
        yield PatientSet(f"{name} in Table 1", (), (table_block(name),), column=name)
    for group, level in enumerate([*arms(study), "missing"] if table.by and tables else ()):
        where = f"Table 1's group {table.by} = {level}"
        yield PatientSet(where, (), tables, group)
        for name in with_gaps:
            yield PatientSet(f"{name} in {where}", (), (table_block(name),), group, name)

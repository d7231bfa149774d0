"""The sets of patients that a study's numbers are sums over. Both ledgers keep track of each."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bfi_flower.methods.tables.columns import group_of, level_count
from bfi_flower.methods.tables.rivals import patients_in
from bfi_flower.models.linalg import Mask
from bfi_flower.study.model_rows import rows_setting
from bfi_flower.study.plan_checks import has_trial_tables
from bfi_flower.study.plan_columns import arms, complete_columns
from bfi_flower.study.plan_tables import (
    ELIGIBLE,
    Kind,
    Patients,
    Table,
    origin_if_exact,
    summed_exactly,
    tables_of,
)
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, row_sets, spoken
from bfi_flower.tables.rows import Rows

_ANALYSED = Patients(TOP)


@dataclass(frozen=True)
class PatientSet:
    """The patients of a model; or of a table, in one group or with a value in one column."""

    name: str  # for messages. The main model's is TOP
    models: tuple[str, ...] = ()  # the models that are fitted on just these patients
    tables: tuple[str, ...] = ()  # the blocks of the plan's tables that sum over them
    group: int | None = None  # a level of [describe] by
    patients: Patients = _ANALYSED
    # The tables whose column none of these patients lacks, so that it is summed over just them.
    summed: tuple[Table, ...] = field(default=(), compare=False)

    @property
    def column(self) -> str | None:
        """The column whose gaps make this a set of its own."""
        return self.patients.having[-1] if self.patients.having else None

    @property
    def is_subgroup(self) -> bool:
        return bool(self.models) and self.name != TOP

    def members(self, study: Study, rows: Rows) -> Mask:
        """Return which rows of the cohort are in the set. Those can be more than are analysed."""
        if not (cohort := rows.cohort):
            return np.ones(rows.n, dtype=bool)
        if self.models:
            return cohort.members[self.models[0]]
        chosen = patients_in(study, cohort, self.patients)
        return chosen if self.group is None else chosen & (group_of(study, cohort) == self.group)

    def exact_columns(self, study: Study, released: Collection[str] | None = None) -> set[str]:
        """Return the columns of the export that are summed over just these patients, unblurred.

        `released` names the models and the tables' blocks that count, if not all do.
        """
        found = [summed_exactly(study, x) for x in self.models if released is None or x in released]
        tables = (x for x in self.summed if released is None or x.block in released)
        return set().union(*found, *(origin_if_exact(study, table) for table in tables))

    def unguarded_columns(self, study: Study) -> set[str]:
        """Return the columns that another study must not sum over the main model's patients too.

        A set that reaches beyond those may be near to them, and the rules compare the two only in
        the columns that the main model has. For that model's own set, these are all its columns.
        """
        if self.name == TOP:
            return self.exact_columns(study)
        if self.patients.rows == ELIGIBLE or rows_setting(study, self.patients.rows) == "own":
            return self.exact_columns(study).difference(summed_exactly(study, TOP))
        return set()

    def counted(self, study: Study) -> list[Table]:
        """Return the tables that give the count of each level among these patients."""
        return [table for table in self.summed if level_count(study, table)]


def patient_sets(study: Study) -> Iterator[PatientSet]:
    """The main model's come first."""
    of_model, tables = row_sets(study), tables_of(study)
    wholes = {}
    for rows in dict.fromkeys([*of_model.values(), *(table.patients.rows for table in tables)]):
        own = [table for table in tables if table.patients.rows == rows]
        models = tuple(name for name, each in of_model.items() if each == rows)
        name = {TOP: TOP, ELIGIBLE: "the eligible patients"}.get(rows, spoken(rows))
        summed = tuple(x for x in own if _is_summed(study, x) and not _has_gaps(study, x))
        wholes[rows] = PatientSet(name, models, _blocks(own), None, Patients(rows), summed)
    yield from wholes.values()
    for whole in wholes.values():
        yield from _parts(study, whole, [x for x in tables if x.block in whole.tables])


def _parts(study: Study, whole: PatientSet, tables: list[Table]) -> Iterator[PatientSet]:
    """Yield those who have each column that can be missing, and then the same for each group."""
    among, with_gaps = f" of {whole.name}" if whole.name else "", dict[Patients, list[Table]]()
    for table in (table for table in tables if _has_gaps(study, table)):
        with_gaps.setdefault(table.patients, []).append(table)

    def by_column(where: str, group: int | None) -> Iterator[PatientSet]:
        for patients, own in with_gaps.items():
            name = f"{' and '.join(patients.having)} in {where}"
            yield PatientSet(name, (), _blocks(own), group, patients, tuple(own))

    yield from by_column(f"Table 1{among}", None)
    by = study.describe.by
    for group, level in enumerate([*arms(study), "missing"] if by and tables else ()):
        where = f"Table 1's group {by} = {level}{among}"
        yield replace(whole, name=where, models=(), group=group)
        yield from by_column(where, group)


def _blocks(tables: list[Table]) -> tuple[str, ...]:
    return tuple(table.block for table in tables)


def _is_summed(study: Study, table: Table) -> bool:
    """In a study without trial tables, the life table's events are left to its model's sets."""
    return table.kind is not Kind.FLOW and (table.kind is not Kind.LIFE or has_trial_tables(study))


def _has_gaps(study: Study, table: Table) -> bool:
    rows = table.patients.rows
    complete = [*study.include] if rows == ELIGIBLE else complete_columns(study, rows)
    return not {*table.patients.having} <= {*complete}

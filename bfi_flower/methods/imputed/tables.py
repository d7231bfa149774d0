"""What [impute] adds to a plan's tables. Those leave in the second round, as they were observed."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bfi_flower.methods.tables.columns import group_of, level_count
from bfi_flower.methods.tables.rivals import patients_in
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.plan_columns import arms
from bfi_flower.study.plan_tables import Kind, Table, tables_of
from bfi_flower.study.sections import Column
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.tables.gaps import CompletedCohort
from bfi_flower.tables.rows import Rows
from bfi_flower.text import listing

FILLED, NOT_FILLED = "the gaps that were filled", "what the rules kept from being imputed"
HELD_BACK, FROZEN = "held back", "frozen"
_WITH_VALUE = "incomplete patients with a value"


def imputation_fields(study: Study) -> Iterator[Field]:
    """Yield the fields of the second round, beside those of the plan."""
    if not (study.impute and study.imputations):
        return
    listed, counts = study.impute.columns, partial(Field, whole=True)
    lacking = f"the number of analysed patients who lack {listing(listed, 50)}"
    yield counts("by column", lacking, width=len(listed), block=FILLED)
    yield counts("coded", "a code for missing", width=len(listed), block=FILLED, gate=True)
    yield counts(HELD_BACK, "whether the rules left the incomplete patients out", block=NOT_FILLED)
    yield counts(FROZEN, "whether they kept a column alike in all imputations", block=NOT_FILLED)
    for table in _of_filled_columns(study):
        # Such a table less the first round's sums is of the incomplete patients who have a value.
        meaning = f"the incomplete patients who have {table.column}"
        yield counts(_WITH_VALUE, meaning, width=_cells(study, table), block=table.block, gate=True)


def with_filled_gaps(study: Study, rows: Rows, tables: dict[str, Numbers]) -> dict[str, Numbers]:
    """Return the numbers of a plan's tables, with those of `imputation_fields`."""
    cohort = rows.cohort
    if not (study.impute and isinstance(cohort, CompletedCohort)):
        return tables
    analysed, listed = cohort.members[TOP], study.impute.columns
    coded = (cohort.coded(name, study.columns.get(name, Column())) for name in listed)
    tables[FILLED] = {
        "by column": np.array([np.isnan(cohort.values[x][analysed]).sum() for x in listed], float),
        "coded": np.array([each[analysed].sum() for each in coded], float),
    }
    flags = np.array([[cohort.is_held_back], [cohort.is_frozen]], dtype=float)
    tables[NOT_FILLED] = {HELD_BACK: flags[0], FROZEN: flags[1]}
    for table in _of_filled_columns(study):
        chosen = patients_in(study, cohort, table.patients) & cohort.added[TOP]
        cells = group_of(study, cohort)[chosen]
        if level_count(study, table):
            levels = cohort.values[table.column][chosen].astype(np.intp)
            cells = np.append(cells, len(arms(study)) + 1 + levels)
        found = np.bincount(cells, minlength=_cells(study, table))
        tables[table.block][_WITH_VALUE] = found.astype(float)
    return tables


def _of_filled_columns(study: Study) -> list[Table]:
    """The tables of a filled column, or all where their groups are those of one."""
    tables = (each for each in tables_of(study) if each.kind is not Kind.FLOW)
    return [x for x in tables if not {x.column, study.describe.by}.isdisjoint(study.filled)]


def _cells(study: Study, table: Table) -> int:
    """One for each group, and then one for each level."""
    return len(arms(study)) + 1 + level_count(study, table)

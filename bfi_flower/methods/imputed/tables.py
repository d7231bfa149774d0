"""What [impute] adds to a plan's tables. Those leave in the second round, as they were observed."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bfi_flower.methods.tables.columns import group_of, level_count
from bfi_flower.methods.tables.release import gap_fields, gap_numbers
from bfi_flower.methods.tables.rivals import patients_in
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.plan_columns import arms, complete_columns, required_columns
from bfi_flower.study.plan_tables import Kind, Table, origin_of, tables_of
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.tables.gaps import CompletedCohort
from bfi_flower.tables.rows import Rows

FILLED, NOT_FILLED = "the gaps that were filled", "what the rules kept from being imputed"
HELD_BACK, FROZEN = "held back", "frozen"
_WITH_VALUE = "incomplete patients with a value"
_WITHOUT_VALUE = "complete patients without a value"


def imputation_fields(study: Study) -> Iterator[Field]:
    """Yield the fields of the second round, beside those of the plan."""
    if not (study.impute and study.imputations):
        return
    yield from gap_fields(study.imputed, "analysed patients", FILLED)
    counts = partial(Field, whole=True)
    yield counts(HELD_BACK, "whether the rules left the incomplete patients out", block=NOT_FILLED)
    yield counts(FROZEN, "whether they kept a column alike in all imputations", block=NOT_FILLED)
    for table in _beside_first_round(study):
        # Such a table less the first round's sums is of the incomplete patients who have a value.
        gate = partial(counts, block=table.block, gate=True)
        meaning = f"the incomplete patients who have {table.column}"
        yield gate(_WITH_VALUE, meaning, width=_cells(study, table))
        if table.column not in required_columns(study):
            meaning = f"the complete patients who lack {table.column}"
            yield gate(_WITHOUT_VALUE, meaning, width=len(arms(study)) + 1)


def with_filled_gaps(study: Study, rows: Rows, tables: dict[str, Numbers]) -> dict[str, Numbers]:
    """Return the numbers of a plan's tables, with those of `imputation_fields`."""
    cohort = rows.cohort
    if not (study.impute and isinstance(cohort, CompletedCohort)):
        return tables
    tables[FILLED] = gap_numbers(study, study.imputed, cohort)
    flags = np.array([[cohort.is_held_back], [cohort.is_frozen]], dtype=float)
    tables[NOT_FILLED] = {HELD_BACK: flags[0], FROZEN: flags[1]}
    for table in _beside_first_round(study):
        in_table, added = patients_in(study, cohort, table.patients), cohort.added[TOP]
        chosen, lacking = in_table & added, cohort.members[TOP] & ~added & ~in_table
        cells = group_of(study, cohort)[chosen]
        if level_count(study, table):
            levels = cohort.values[table.column][chosen].astype(np.intp)
            cells = np.append(cells, len(arms(study)) + 1 + levels)
        found = np.bincount(cells, minlength=_cells(study, table))
        tables[table.block][_WITH_VALUE] = found.astype(float)
        found = np.bincount(group_of(study, cohort)[lacking], minlength=len(arms(study)) + 1)
        tables[table.block][_WITHOUT_VALUE] = found.astype(float)
    return tables


def _beside_first_round(study: Study) -> list[Table]:
    """The tables whose patients can be nearly the first round's, and that share a column with it.

    Those are of a column with gaps that has a source of the models', or of groups that are filled.
    """
    summed, complete = origin_of(study, *required_columns(study)), complete_columns(study)

    def is_near(name: str) -> bool:
        has_gaps = name not in complete and not summed.isdisjoint(origin_of(study, name))
        return has_gaps or study.describe.by in study.filled

    return [x for x in tables_of(study) if x.kind is not Kind.FLOW and is_near(x.column)]


def _cells(study: Study, table: Table) -> int:
    """One for each group, and then one for each level."""
    return len(arms(study)) + 1 + level_count(study, table)

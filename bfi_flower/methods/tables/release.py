"""A plan's tables: the flow of patients, Table 1, the outcomes and the life table. All add up.

Each is a block that can be withheld whole, so that a withheld count follows from no other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from bfi_flower.methods.tables.columns import (
    Described,
    column_fields,
    column_numbers,
    group_of,
    median_fields,
    median_numbers,
)
from bfi_flower.methods.tables.life_table import life_table_fields, life_table_numbers
from bfi_flower.methods.tables.rivals import patients_in, rival_fields, rival_numbers
from bfi_flower.models.by_patient import by_patient
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.plan_columns import arms, required_columns, split_by, subgroup_columns
from bfi_flower.study.plan_tables import FLOW_BY_GROUP, Kind, Patients, Table, tables_of
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.tables.cohort import Cohort
from bfi_flower.tables.rows import Rows
from bfi_flower.text import listing

ELIGIBILITY, GAPS = "the count of ineligible rows", "the incomplete rows"
SUBGROUP_GAPS = "the gaps in the subgroups' columns"


def is_of_flow(block: str) -> bool:
    """Whether a block belongs to the flow of patients, which goes with the main model."""
    return block in (ELIGIBILITY, GAPS) or block.startswith(FLOW_BY_GROUP)


def plan_fields(study: Study) -> Iterator[Field]:
    yield from _flow_fields(study)
    for table in tables_of(study):
        for field in (*_FIELDS[table.kind](study, table), *rival_fields(study, table)):
            if table.replaces and not field.gate:
                meaning = f"in the place of {table.replaces}, if that is withheld: {field.meaning}"
                field = replace(field, meaning=meaning)
            yield field
    if names := subgroup_columns(study):
        # These are counted among all patients, so that no choice of subgroup can aim them at one.
        yield from gap_fields(names, "patients", SUBGROUP_GAPS, since=3)


def gap_fields(names: Sequence[str], whom: str, block: str, since: int = 1) -> Iterator[Field]:
    """Yield the count of patients who lack each column, and a gate for those who do by a code."""
    field = partial(Field, width=len(names), block=block, since=since, whole=True)
    yield field("by column", f"the number of {whom} who lack {listing(names, 50)}")
    yield field("coded", "a code for missing", gate=True)


def gap_numbers(study: Study, names: Sequence[str], cohort: Cohort) -> Numbers:
    """Count the analysed patients who lack each of these columns, and those who do by a code."""
    analysed, patients = cohort.members[TOP], by_patient(cohort.values)
    gaps = [patients.count(analysed & np.isnan(cohort.values[x])) for x in names]
    coded = [patients.count(analysed & cohort.coded(x, study.column(x))) for x in names]
    return {"by column": np.array(gaps, dtype=float), "coded": np.array(coded, dtype=float)}


def _flow_fields(study: Study) -> Iterator[Field]:
    """A true gap says nothing of a patient. But a study can call any value a code for missing."""
    count = len(required_columns(study))
    coded = partial(Field, "coded", "a code for missing", width=count, gate=True)
    counts = partial(Field, whole=True)
    yield counts("incomplete", "the number of eligible patients with a gap", block=GAPS)
    yield counts("by column", "their number by column", width=count, block=GAPS)
    yield coded(block=GAPS)
    yield counts("ineligible", "the number of ineligible patients", block=ELIGIBILITY)
    yield counts("few", "the ineligible patients", block=ELIGIBILITY, gate=True)
    yield coded(block=ELIGIBILITY)


def _group_fields(study: Study, table: Table) -> Iterator[Field]:
    field = partial(Field, width=2 * (len(arms(study)) + 1), block=table.block, whole=True)
    yield field("counts", f"the number of patients{split_by(study)}, and of those analysed")
    yield field("cells", f"a group{split_by(study)}", gate=True)


_FIELDS = {
    Kind.COLUMN: column_fields,
    Kind.OUTCOME: column_fields,
    Kind.MEDIAN: median_fields,
    Kind.LIFE: life_table_fields,
    Kind.FLOW: _group_fields,
}


def plan_numbers(study: Study, rows: Rows) -> dict[str, Numbers]:
    """By block."""
    cohort = rows.cohort
    assert cohort
    among = cache(lambda patients: cohort.take(patients_in(study, cohort, patients)))
    numbers = _flow_numbers(study, cohort)
    for table in tables_of(study):
        # The life table has no place for gaps, while the other tables count them.
        whom = table.patients if table.kind is Kind.LIFE else Patients(table.patients.rows)
        numbers[table.block] = _numbers(study, table, among(whom))
        numbers[table.block] |= rival_numbers(study, table, cohort)
    return numbers


def _numbers(study: Study, table: Table, cohort: Cohort) -> Numbers:
    if table.kind is Kind.LIFE:
        return life_table_numbers(study, cohort)
    if table.kind is Kind.FLOW:
        group, groups = group_of(study, cohort), len(arms(study)) + 1
        sizes = [np.bincount(k, None, groups) for k in (group, group[cohort.members[TOP]])]
        return dict.fromkeys(["counts", "cells"], np.column_stack(sizes))
    count = median_numbers if table.kind is Kind.MEDIAN else column_numbers
    return count(study, table, Described(study, table, cohort))


def _flow_numbers(study: Study, cohort: Cohort) -> dict[str, Numbers]:
    required = required_columns(study)
    gaps = np.array([cohort.gaps.get(name, 0) for name in required], dtype=float)
    coded = gaps * [bool(study.column(name).missing) for name in required]
    coded += [cohort.chosen_gaps.get(name, 0) for name in required]
    ineligible, incomplete = np.array([[cohort.ineligible], [cohort.incomplete]], dtype=float)
    numbers = {
        GAPS: {"incomplete": incomplete, "by column": gaps, "coded": coded},
        ELIGIBILITY: {"ineligible": ineligible, "few": ineligible, "coded": coded},
    }
    if names := subgroup_columns(study):
        numbers[SUBGROUP_GAPS] = gap_numbers(study, names, cohort)
    return numbers


def is_possible(numbers: Numbers) -> bool:
    """Whether the counts in one of these blocks are counts."""
    counts = np.concatenate([x for name, x in numbers.items() if name != "sums"])
    if "sums" in numbers:
        counts = np.append(counts, numbers["sums"].reshape(4, -1)[:2])
    return bool(((counts >= 0) & (counts <= 1e12) & (counts % 1 == 0)).all())

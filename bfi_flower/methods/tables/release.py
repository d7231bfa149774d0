"""A plan's tables: the flow of patients, Table 1 and the life table. All of them add up.

Each is a block that can be withheld whole, so that a withheld count follows from no other.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bfi_flower.methods.tables.life_table import LIFE_TABLE, life_table_fields, life_table_numbers
from bfi_flower.methods.tables.related import related_fields, related_numbers
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Index
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.tally import few_values
from bfi_flower.study.plan_columns import arms, plan_columns, required_columns, subgroup_columns
from bfi_flower.study.study import Study
from bfi_flower.tables.cohort import Cohort
from bfi_flower.tables.rows import Rows
from bfi_flower.text import listing

ELIGIBILITY, GAPS = "the count of ineligible rows", "the incomplete rows"
SUBGROUP_GAPS = "the gaps in the subgroups' columns"
_VALUES_RESOLVED = 3  # by a count, a sum and a sum of squares


def table_block(column: str) -> str:
    return f"{column} in Table 1"


def plan_fields(study: Study) -> Iterator[Field]:
    yield from _flow_fields(study)
    by = f" by {study.describe.by}" if study.describe.by else ""
    groups, columns = len(arms(study)) + 1, plan_columns(study)
    for name in study.describe.columns:
        field = partial(Field, block=table_block(name), whole=True)
        if levels := columns[name].levels:
            meaning = f"the patients at each level of {name}{by}, and those without one"
            yield field("counts", meaning, width=groups * (len(levels) + 1))
            yield field("cells", f"a level of {name}{by}", width=groups * len(levels), gate=True)
        else:
            meaning = f"the number, gaps, sum and sum of squares of {name}{by}"
            yield field("sums", meaning, width=4 * groups, whole=False)
            most = _most_values(study)
            exposed = partial(few_values.exposed, most=most, resolved=_VALUES_RESOLVED)
            width = groups * few_values.width(most)
            yield field("values", f"a value of {name}{by}", width=width, gate=True, exposed=exposed)
        yield field("groups", f"a group{by}, or a code for missing", width=2 * groups, gate=True)
        yield from related_fields(study, name, groups, table_block(name))
    yield from life_table_fields(study)
    if names := subgroup_columns(study):
        # These are counted among all patients, so that no choice of subgroup can aim them at one.
        field = partial(Field, width=len(names), block=SUBGROUP_GAPS, since=3, whole=True)
        yield field("by column", f"the number of patients who lack {listing(names, 50)}")
        yield field("coded", "a code for missing", gate=True)


def _most_values(study: Study) -> int:
    """Enough to count the patients off the commonest value, up to any `min_cell` in use."""
    return max(_VALUES_RESOLVED, study.trustee.rules.min_cell if study.has_trustee else 60)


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


def plan_numbers(study: Study, rows: Rows) -> dict[str, Numbers]:
    """By block."""
    cohort, columns = rows.cohort, plan_columns(study)
    assert cohort
    required = required_columns(study)
    gaps = np.array([cohort.gaps.get(name, 0) for name in required], dtype=float)
    coded = gaps * [bool(columns[name].missing) for name in required]
    coded += [cohort.chosen_gaps.get(name, 0) for name in required]
    ineligible, incomplete = np.array([[cohort.ineligible], [cohort.incomplete]], dtype=float)
    numbers = {
        GAPS: {"incomplete": incomplete, "by column": gaps, "coded": coded},
        ELIGIBILITY: {"ineligible": ineligible, "few": ineligible, "coded": coded},
    }
    if names := subgroup_columns(study):
        patients = by_patient(cohort.values)
        gaps = np.array([float(patients.count(np.isnan(cohort.values[name]))) for name in names])
        coded = np.array(
            [float(patients.count(cohort.coded(name, columns[name]))) for name in names]
        )
        numbers[SUBGROUP_GAPS] = {"by column": gaps, "coded": coded}
    of_row, once = group_of(study, cohort, rows.n), by_patient(cohort.values).first()
    group, groups = of_row[once], len(arms(study)) + 1
    for name in study.describe.columns:
        x, column = cohort.described(name)[once], columns[name]
        known = ~np.isnan(x)
        absent = np.bincount(group[~known], minlength=groups)
        at, x = group[known], x[known]
        if column.levels:
            size = len(column.levels)
            cells = np.bincount(at * size + x.astype(np.intp), minlength=groups * size)
            table = {"counts": np.column_stack([cells.reshape(-1, size), absent]), "cells": cells}
        else:
            n, first, second = (np.bincount(at, (x - column.center) ** k, groups) for k in range(3))
            values = few_values.checksums(few_values.residues(x), at, groups, _most_values(study))
            table = {"sums": np.array([n, absent, first, second]), "values": values}
        is_coded = ~known & cohort.coded(name, column)[once]
        table["groups"] = np.array([np.bincount(k, None, groups) for k in (group, group[is_coded])])
        table |= related_numbers(study, name, cohort, once, group, groups)
        numbers[table_block(name)] = table
    if study.describe.times:
        numbers[LIFE_TABLE] = life_table_numbers(study, rows, of_row)
    return numbers


def is_possible(numbers: Numbers) -> bool:
    """Whether the counts in one of these blocks are counts."""
    counts = np.concatenate([x for name, x in numbers.items() if name != "sums"])
    if "sums" in numbers:
        counts = np.append(counts, numbers["sums"].reshape(4, -1)[:2])
    return bool(((counts >= 0) & (counts <= 1e12) & (counts % 1 == 0)).all())


def group_of(study: Study, cohort: Cohort, n: int) -> Index:
    """For each row, its patient's level of `by`. A last group is for those without one."""
    if not study.describe.by:
        return np.zeros(n, dtype=np.intp)
    return np.nan_to_num(cohort.described(study.describe.by), nan=len(arms(study))).astype(np.intp)

"""The gates that keep a table's patients apart from its rivals' (study/plan_tables.py).

They count the patients that each two of those sets share. Such counts add up over sites, so a
trustee can judge the differences in the pool.
"""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from bfi_flower.methods.tables.columns import group_of, level_count
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.overlaps import left_of_last
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.plan_columns import (
    arms,
    can_be_coded,
    group_count,
    required_columns,
    split_by,
)
from bfi_flower.study.plan_tables import ELIGIBLE, Patients, Table, rivals_among, tables_of
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.tables.cohort import Cohort

_BY_GROUP, _BY_LEVEL, _CODED = "shared by group", "shared by level", "coded among the eligible"


def patients_in(study: Study, cohort: Cohort, patients: Patients) -> Mask:
    """Return which rows of the cohort these patients have.

    Where the main model needs `by`, nobody stands in a table without it, so no group of the few
    who lack it can keep the tables shut.
    """
    chosen = np.ones(cohort.size, dtype=bool)
    if patients.rows != ELIGIBLE:
        chosen = cohort.members[patients.rows]
    for name in patients.having:
        chosen = chosen & ~np.isnan(cohort.described(name))
    if patients.rows != TOP:
        chosen = chosen & (group_of(study, cohort) < group_count(study))
    return chosen


def rival_fields(study: Study, table: Table) -> Iterator[Field]:
    groups, field = len(arms(study)) + 1, partial(Field, block=table.block, gate=True, whole=True)
    what = "the patients in whom it differs from another part of the study"
    for name, rivals, cells, where in (
        (_BY_GROUP, table.rivals, groups, split_by(study)),
        (_BY_LEVEL, table.rivals_by_level, _levels(study, table), ", at one level"),
    ):
        if rivals and cells:
            exposed, width = partial(_differences, len(rivals) + 1), (len(rivals) + 1) ** 2
            yield field(name, what + where, width=cells * width, exposed=exposed, code="overlap")
    if columns := _deciding(study, table):
        yield field(_CODED, f"a code for missing{split_by(study)}", width=groups * len(columns))


def rival_numbers(study: Study, table: Table, cohort: Cohort) -> Numbers:
    """`cohort` holds all the site's rows, and not only the table's."""
    once, groups = by_patient(cohort.values).first(), len(arms(study)) + 1
    group, numbers = group_of(study, cohort)[once], {}

    def shared(rivals: tuple[Patients, ...], cell: np.ndarray, cells: int) -> Array:
        sets = [_of_rival(study, cohort, each) for each in rivals]
        sets.append(patients_in(study, cohort, table.patients))
        members = np.array([by_patient(cohort.values).any(each) for each in sets], dtype=float)
        return np.ravel([(members * (cell == k)) @ members.T for k in range(cells)])

    if table.rivals:
        numbers[_BY_GROUP] = shared(table.rivals, group, groups)
    if table.rivals_by_level and (levels := _levels(study, table)):
        level = cohort.described(table.column)[once]
        numbers[_BY_LEVEL] = shared(table.rivals_by_level, level, levels)
    if columns := _deciding(study, table):
        eligible = patients_in(study, cohort, Patients(ELIGIBLE))
        coded = (eligible & cohort.coded(x, study.column(x)) for x in columns)
        numbers[_CODED] = np.ravel([np.bincount(group[x[once]], None, groups) for x in coded])
    return numbers


def without_shut_models(
    study: Study, block: str, numbers: Numbers, opened: Collection[str]
) -> Numbers:
    """Return a table's gates, with nobody in a set that is a rival only by a model that is shut.

    Such a model's sums are never seen, and so cannot be subtracted from the table.
    """
    found = dict(numbers)
    for table in (each for each in tables_of(study) if each.block == block):
        for name, rivals in ((_BY_GROUP, table.rivals), (_BY_LEVEL, table.rivals_by_level)):
            if name in numbers:
                seen = rivals_among(study, table, opened)
                kept = np.array([bool(x.having) or x.rows in seen for x in rivals] + [True])
                shared = numbers[name].reshape(-1, len(kept), len(kept))
                found[name] = np.ravel(shared * np.outer(kept, kept))
    return found


def _of_rival(study: Study, cohort: Cohort, rival: Patients) -> Mask:
    """A model's patients count whether or not they have `by`."""
    return patients_in(study, cohort, rival) if rival.having else cohort.members[rival.rows]


def _levels(study: Study, table: Table) -> int:
    """Of a number, those with 0 and with 1 are counted, in case that it has no other values."""
    return level_count(study, table) or 2


def _deciding(study: Study, table: Table) -> list[str]:
    """Return the columns whose codes for missing make a table's size differ from a model's.

    A study can call any value such a code, and that difference would count the patients with it.
    """
    if (rows := table.patients.rows) == TOP:
        return []
    names = required_columns(study) + ([] if rows == ELIGIBLE else required_columns(study, rows))
    return [name for name in dict.fromkeys(names) if can_be_coded(study, name)]


def _differences(sets: int, shared: Array) -> Array:
    """Return, for each cell, the patients whom the last set and each other one do not share.

    After them come the patients who are left if several of the others are added and subtracted.
    """
    found = []
    for table in shared.reshape(-1, sets, sets):
        found += [*(table[-1, -1] - table[-1]), *(np.diag(table) - table[-1])]
        found.append(left_of_last(table))
    return np.array(found)

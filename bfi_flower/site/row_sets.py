"""The sets of rows that a release sums over, for the ledger."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bfi_flower.models.by_patient import PATIENT
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.plan_columns import required_columns
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, row_sets, spoken
from bfi_flower.tables.eligibility import open_levels
from bfi_flower.tables.rows import Rows


class RowSet(NamedTuple):
    values: dict[str, Array]  # with levels as the study declares them
    ids: np.ndarray | None


def main_row_set(study: Study, rows: Rows) -> RowSet:
    if rows.cohort is None:
        return RowSet({name: x for name, x in rows.values.items() if name != PATIENT}, rows.ids)
    return _row_set(study, rows, rows.cohort.members[TOP], required_columns(study))


def further_row_sets(study: Study, rows: Rows) -> Iterator[tuple[str, RowSet]]:
    """Each subgroup, and the rows of each column that only Table 1 has."""
    if not (cohort := rows.cohort):
        return
    main = required_columns(study)
    sets = {
        spoken(name): (cohort.members[name], required_columns(study, name))
        for name in dict.fromkeys(row_sets(study).values())
        if name != TOP
    }
    for name in study.describe.columns:
        if name not in main:
            sets[f"{name} in Table 1"] = ~np.isnan(cohort.values[name]), [name]
    for name, (chosen, columns) in sets.items():
        yield name, _row_set(study, rows, chosen, [*main, *columns])


def _row_set(study: Study, rows: Rows, chosen: Mask, columns: Iterable[str]) -> RowSet:
    assert rows.cohort
    numbered_here = open_levels(study)  # their numbers differ from one export to the next
    names = (name for name in columns if name not in numbered_here)
    values = {name: rows.cohort.values[name][chosen] for name in names}
    return RowSet(values, None if rows.ids is None else rows.ids[chosen])

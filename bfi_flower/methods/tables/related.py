"""The cross-tables that guard Table 1 where two of a study's columns share a source.

Bands cut at 60 and at 60.5 each have large counts, but their difference can be one patient. So such
a column stands in Table 1 only if each cell of its table against the other passes `min_cell`.
An outcome must also not follow from several such columns together for all but a few patients.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.overlaps import left_of_last
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.plan_columns import plan_columns
from bfi_flower.study.plan_tables import origin_of
from bfi_flower.study.study import Study
from bfi_flower.study.views import models_of
from bfi_flower.tables.cohort import Cohort

_TOGETHER = "by all related columns"


def related_fields(study: Study, name: str, groups: int, block: str) -> Iterator[Field]:
    field, others = partial(Field, block=block, gate=True, whole=True), _related(study, name)
    for other, theirs in others.items():
        width = groups * _classes(study, name) * theirs
        yield field(f"by {other}", f"a combination of {name} and {other}", width=width)
    if len(others) > 1 and name in study.describe.outcomes:
        sets, meaning = 2 + sum(others.values()), f"the events of {name} beyond other columns'"
        yield field(_TOGETHER, meaning, width=groups * sets**2, exposed=partial(_left, sets))


def related_numbers(
    study: Study, name: str, cohort: Cohort, once: Index | slice, group: Index, groups: int
) -> Numbers:
    """`once` picks one row of each patient, and `group` is the group of each of those."""

    def classes_of(column: str) -> Array:
        x = cohort.described(column)[once]
        return x if column in cohort.levels else np.where(np.isnan(x), np.nan, x == 1)

    numbers, others = {}, _related(study, name)
    for other, theirs in others.items():
        ours = _classes(study, name)
        cell = (group * ours + classes_of(name)) * theirs + classes_of(other)
        known = cell[~np.isnan(cell)].astype(np.intp)
        numbers[f"by {other}"] = np.bincount(known, None, groups * ours * theirs).astype(float)
    if len(others) > 1 and name in study.describe.outcomes:
        sets = [classes_of(other) == k for other, count in others.items() for k in range(count)]
        members = np.array([group >= 0, *sets, classes_of(name) == 1], dtype=float)
        numbers[_TOGETHER] = np.ravel([(members * (group == k)) @ members.T for k in range(groups)])
    return numbers


def _left(sets: int, shared: Array) -> Array:
    """For each group, the patients who are left of the last set by adding and subtracting."""
    return np.array([left_of_last(table) for table in shared.reshape(-1, sets, sets)])


def _related(study: Study, name: str) -> dict[str, int]:
    """The other counted columns that share a source with this one, each with its classes.

    Beside an outcome any number counts, since its sum is an exact count if it is only 0 or 1.
    """
    if not (study.derive and _classes(study, name)):
        return {}
    in_models = (column for each in models_of(study).values() for column in each.model.columns)
    earlier = study.describe.described[: study.describe.described.index(name)]
    others = dict.fromkeys([*in_models, *filter(None, [study.describe.by]), *earlier])
    shared = (x for x in others if x != name and origin_of(study, x) & origin_of(study, name))
    classes = {x: _classes(study, x) or 2 * (name in study.describe.outcomes) for x in shared}
    return {x: count for x, count in classes.items() if count}


def _classes(study: Study, name: str) -> int:
    """A column's levels. An outcome or composite has two, as has a number whose codes one names."""
    if levels := plan_columns(study)[name].levels:
        return len(levels)
    if name in study.describe.outcomes:
        return 2
    is_composite = name in study.derive and bool(study.derive[name].criteria)
    criteria = (each.criteria.get(name) for each in study.derive.values())
    return 2 * (is_composite or any(each and each.levels for each in criteria))

"""The cross-tables that guard Table 1 where two of a study's columns share a source.

Bands cut at 60 and at 60.5 each have large counts, but their difference can be one patient. So such
a column stands in Table 1 only if each cell of its table against the other passes `min_cell`.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bfi_flower.models.linalg import Array, Index
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.derive import sources
from bfi_flower.study.plan_columns import plan_columns
from bfi_flower.study.study import Study
from bfi_flower.study.views import models_of
from bfi_flower.tables.cohort import Cohort
from bfi_flower.text import fold


def related_fields(study: Study, name: str, groups: int, block: str) -> Iterator[Field]:
    field = partial(Field, block=block, gate=True, whole=True)
    for other in _related(study, name):
        width = groups * _classes(study, name) * _classes(study, other)
        yield field(f"by {other}", f"a combination of {name} and {other}", width=width)


def related_numbers(
    study: Study, name: str, cohort: Cohort, once: Index | slice, group: Index, groups: int
) -> Numbers:
    """`once` picks one row of each patient, and `group` is the group of each of those."""

    def classes_of(column: str) -> Array:
        x = cohort.described(column)[once]
        return x if column in cohort.levels else np.where(np.isnan(x), np.nan, x == 1)

    numbers = {}
    for other in _related(study, name):
        ours, theirs = _classes(study, name), _classes(study, other)
        cell = (group * ours + classes_of(name)) * theirs + classes_of(other)
        known = cell[~np.isnan(cell)].astype(np.intp)
        numbers[f"by {other}"] = np.bincount(known, None, groups * ours * theirs).astype(float)
    return numbers


def _related(study: Study, name: str) -> list[str]:
    """The other counted columns that share a source with this column of Table 1."""
    if not (study.derive and _classes(study, name)):
        return []

    def origin(column: str) -> set[str]:
        return set(map(fold, sources(study.derive, [column])))

    in_models = (column for each in models_of(study).values() for column in each.model.columns)
    earlier = study.describe.described[: study.describe.described.index(name)]
    others = dict.fromkeys([*in_models, *filter(None, [study.describe.by]), *earlier])
    return [x for x in others if x != name and _classes(study, x) and origin(x) & origin(name)]


def _classes(study: Study, name: str) -> int:
    """A column's levels. An outcome or composite has two, as has a number whose codes one names."""
    if levels := plan_columns(study)[name].levels:
        return len(levels)
    if name in study.describe.outcomes:
        return 2
    is_composite = name in study.derive and bool(study.derive[name].criteria)
    criteria = (each.criteria.get(name) for each in study.derive.values())
    return 2 * (is_composite or any(each and each.levels for each in criteria))

"""The cross-tables that guard Table 1 where two of a study's columns share a source.

Bands cut at 60 and at 60.5 each have large counts, but their difference can be one patient. So such
a column stands in Table 1 only if each cell of its table against the other passes `min_cell`. It
must also not follow from several columns together for all but a few patients. The sum of a number
is an exact count too, in a group in which it is only 0 or 1.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.overlaps import left_of_last
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.derive import is_blended
from bfi_flower.study.plan_columns import plan_columns
from bfi_flower.study.plan_tables import origin_of
from bfi_flower.study.study import Study
from bfi_flower.study.views import models_of
from bfi_flower.tables.cohort import Cohort

_TOGETHER = "by all related columns"
_OTHER = 2  # the class of a number that is neither 0 nor 1


class _Counted(NamedTuple):
    """A column with its number of classes. A number has three: 0, 1, and any other value."""

    name: str
    classes: int
    is_number: bool

    @classmethod
    def of(cls, study: Study, name: str) -> "_Counted":
        """An outcome or composite has two classes, as has a number whose codes one names."""
        if levels := plan_columns(study)[name].levels:
            return cls(name, len(levels), False)
        is_composite = name in study.derive and bool(study.derive[name].criteria)
        criteria = (each.criteria.get(name) for each in study.derive.values())
        is_coded = any(each and each.levels for each in criteria)
        is_event = name in study.describe.outcomes or is_composite or is_coded
        return cls(name, 2 if is_event else _OTHER + 1, not is_event)

    @property
    def counted(self) -> range:
        """The classes whose counts a table of the column gives."""
        return range(1, 2) if self.is_number or self.classes == 2 else range(self.classes)

    def classes_in(self, study: Study, cohort: Cohort) -> Array:
        x = cohort.described(self.name)
        if self.is_number:  # whose sums are taken about its center
            x = x - plan_columns(study)[self.name].center
            return np.where(np.isnan(x) | (x == 0) | (x == 1), x, _OTHER)
        return x if self.name in cohort.levels else np.where(np.isnan(x), np.nan, x == 1)


def related_fields(study: Study, name: str, groups: int, block: str) -> Iterator[Field]:
    field, ours = partial(Field, block=block, gate=True, whole=True), _Counted.of(study, name)
    related, linked = _related(study, ours)
    for other in related:
        width, exposed = groups * ours.classes * other.classes, partial(_cells, ours, other)
        meaning = f"a combination of {name} and {other.name}"
        yield field(f"by {other.name}", meaning, width=width, exposed=exposed)
    if linked:
        sets = 3 + sum(other.classes for other in linked)
        meaning, width = f"a count of {name} beyond other columns'", groups * len(ours.counted)
        yield field(_TOGETHER, meaning, width=width * sets**2, exposed=partial(_left, sets))


def related_numbers(
    study: Study, name: str, cohort: Cohort, once: Index | slice, group: Index, groups: int
) -> Numbers:
    """`once` picks one row of each patient, and `group` is the group of each of those."""
    numbers, ours = {}, _Counted.of(study, name)
    related, linked = _related(study, ours)
    found = {x: x.classes_in(study, cohort)[once] for x in (ours, *related, *linked)}
    for other in related:
        cell = (group * ours.classes + found[ours]) * other.classes + found[other]
        known, cells = cell[~np.isnan(cell)].astype(np.intp), groups * ours.classes * other.classes
        numbers[f"by {other.name}"] = np.bincount(known, None, cells).astype(float)
    if linked:
        is_no_count = (found[ours] == _OTHER) & ours.is_number
        sets = [found[other] == k for other in linked for k in range(other.classes)]
        tables = []
        for counted in ours.counted:
            members = np.array([is_no_count, group >= 0, *sets, found[ours] == counted], float)
            tables += [(members * (group == k)) @ members.T for k in range(groups)]
        numbers[_TOGETHER] = np.ravel(tables)
    return numbers


def _cells(ours: _Counted, other: _Counted, counts: Array) -> Array:
    """The cross-table of each group in which both columns are counts."""
    tables = counts.reshape(-1, ours.classes, other.classes)
    beyond = tables[:, -1].sum(axis=1) * ours.is_number
    beyond += tables[:, :, -1].sum(axis=1) * other.is_number
    return np.ravel(tables * (beyond == 0)[:, None, None])


def _left(sets: int, shared: Array) -> Array:
    """For each table, the patients who are left of the last set by adding and subtracting.

    The first set holds the patients for whom the column is no count.
    """
    return np.array([0 if x[0, 0] else left_of_last(x) for x in shared.reshape(-1, sets, sets)])


def _related(study: Study, ours: _Counted) -> tuple[list[_Counted], list[_Counted]]:
    """Return the columns to cross with this one, and those to be taken from it together.

    The first share a source with it. The second can also be linked to it through other columns, as
    two parts of a composite are. Bands and merged levels follow from their source alone, so among
    those no number is crossed.
    """
    if not study.derive:
        return [], []
    in_models = (column for each in models_of(study).values() for column in each.model.columns)
    earlier = study.describe.described[: study.describe.described.index(ours.name)]
    names = dict.fromkeys([*in_models, *filter(None, [study.describe.by]), *earlier])
    origins = {x: origin_of(study, x) for x in names if x != ours.name}

    def sharing(origin: set[str]) -> list[_Counted]:
        return [_Counted.of(study, x) for x, its in origins.items() if its & origin]

    def crossed(others: list[_Counted]) -> list[_Counted]:
        if is_blended(study.derive, [each.name for each in (ours, *others)]):
            return others
        return [x for x in others if not (ours.is_number or x.is_number)]

    related = linked = sharing(origin_of(study, ours.name))
    while (wider := sharing(origin_of(study, ours.name, *(x.name for x in linked)))) != linked:
        linked = wider
    linked = crossed(linked)
    return [x for x in related if crossed([x])], linked if len(linked) > 1 else []

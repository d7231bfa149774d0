"""The sets of rows that a plan's models sum over, and which of them the rules compare."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from bfi_flower.methods.tables.columns import group_of
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.model_rows import own_models
from bfi_flower.study.plan_columns import arms, can_be_coded, required_columns
from bfi_flower.study.plan_tables import origin_of
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of, row_sets
from bfi_flower.tables.cohort import Cohort
from bfi_flower.tables.rows import Rows


class _Set(NamedTuple):
    """A model's rows, or of those the events of one kind, or one arm at a level of a subgroup."""

    rows: str
    cell: tuple[tuple[str, int], ...] = ()  # some columns, each with the position of a level


class Sets:
    """The main model's patients, Table 1's groups, each further set of rows, and the events.

    Beside a model with "own" rows they also hold, for each column that decides who is in a model,
    the patients whose value the study calls missing. The sizes of two models would count those.
    """

    def __init__(self, study: Study) -> None:
        self.study, self.own = study, own_models(study)
        self.described = list(range(1 + len(arms(study))))
        self.members: list[_Set | str] = []
        self.of_model: dict[str, list[int]] = {}  # its rows come first, then its events
        self._coded: dict[str, list[int]] = {}
        for name, rows in row_sets(study).items():
            model = models_of(study)[name].model
            self.of_model[name] = [self._place(_Set(rows))]
            for level in range(1, len(model.outcome_levels)):
                self.of_model[name].append(self._place(_Set(rows, ((model.outcome, level),))))
            if column := study.subgroup_models.get(name):
                cells = product(*(_levels(study, x) for x in (column, study.describe.by or "")))
                self.of_model[name] += [self._place(_Set(rows, cell)) for cell in cells]
            if name in self.own:
                deciding = required_columns(study) + required_columns(study, rows)
                self._coded[name] = [self._place(x) for x in deciding if can_be_coded(study, x)]
        self.count = len(self.described) + len(self.members)

    def _place(self, chosen: _Set | str) -> int:
        if chosen == _Set(TOP):
            return 0
        if chosen not in self.members:
            self.members.append(chosen)
        return len(self.described) + self.members.index(chosen)

    def comparisons(
        self, name: str, earlier: Sequence[str]
    ) -> Iterator[tuple[list[int], list[int]]]:
        """Yield pairs of known and new sets. No new set may nearly follow from those before it.

        The size of a model with "own" rows tells only how many patients have a gap. It matters
        where another model counts the same outcome, since the two then show those patients'.
        """

        def telling(model: str) -> list[int]:
            return self.of_model[model][model in self.own :]

        def outcome(model: str) -> set[str]:
            return origin_of(self.study, models_of(self.study)[model].model.outcome)

        def pair(known: list[int], new: list[int]) -> tuple[list[int], list[int]]:
            return list(dict.fromkeys(known)), [k for k in new if k not in known]

        yield pair([*self.described, *(k for m in earlier for k in telling(m))], telling(name))
        alike = [model for model in earlier if outcome(model) & outcome(name)]
        if not {name, *alike}.isdisjoint(self.own):
            yield pair([k for model in alike for k in self.of_model[model]], self.of_model[name])
        yield from (([], [k]) for k in self._coded.get(name, ()))

    def overlaps(self, rows: Rows) -> Array:
        """How many patients each two of the sets share.

        A patient who moves in or out of a subgroup counts on each side, so that a set which
        differs from the others by a part of one patient's follow-up is still seen to differ.
        """
        cohort = rows.cohort
        assert cohort
        analysed, group = cohort.members[TOP], group_of(self.study, cohort)
        sets = [analysed, *(analysed & (group == k) for k in range(len(self.described) - 1))]
        sets += [self._rows_in(cohort, each) for each in self.members]
        stays = by_patient(cohort.values).within(*cohort.members.values())
        indicators = np.array([stays.any(each) for each in sets], dtype=float)
        return indicators @ indicators.T

    def _rows_in(self, cohort: Cohort, chosen: _Set | str) -> Mask:
        if isinstance(chosen, str):
            return cohort.coded(chosen, self.study.column(chosen))
        at_levels = (cohort.values[column] == level for column, level in chosen.cell)
        return np.all([cohort.members[chosen.rows], *at_levels], axis=0)


def _levels(study: Study, column: str) -> list[tuple[str, int]]:
    return [(column, k) for k in range(len(study.columns[column].levels or ()))]

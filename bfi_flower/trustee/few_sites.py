"""Keeps shut the parts of a plan that would show the numbers of only one or two sites.

Every site sends every table, also of a column that it lacks. So a sum over many sites can be that
of one, and so can the difference of two parts that sum the same column. The sketches of the sets of
patients show both (channels/sketches.py), before the trustee has unmasked the parts themselves.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from bfi_flower.channels.manifest import TALLY
from bfi_flower.channels.sketches import PRIME, SKETCHES, few_numbers, sketch_streams
from bfi_flower.disclosure.differences import PooledSum, Sketch, key_of
from bfi_flower.methods.tables.patient_sets import PatientSet
from bfi_flower.payload.blocks import PLAN, Key
from bfi_flower.payload.fields import FIT
from bfi_flower.study.plan_tables import origin_if_exact, origin_of, summed_exactly, tables_of
from bfi_flower.study.views import models_of
from bfi_flower.trustee.verified import VerifiedSums

_SIGNS = [
    (1, -1, -1),
    (1, 1, -1),
    (1, -1, 1),
]  # the ways to take two sets from one, or one from two


class _Summed(NamedTuple):
    """A set of patients over which a block sums some columns of the export."""

    sketch: Sketch
    group: int | None
    # With each column, whether its sum hides not even one patient. Noise never hides a whole site.
    columns: dict[str, bool]


class FewSites:
    """The sets of patients behind each block of one sum of sites."""

    def __init__(self, sums: VerifiedSums) -> None:
        self._sums, self.study = sums, sums.manifest.study
        self._min_rows = self.study.trustee.rules.min_rows

    def would_show(self, new: Key, opened: Iterable[Key]) -> bool:
        """Whether this block, alone or beside the open ones, gives a sum over one or two sites."""
        known = [each for key in opened for each in self._of_block.get(key, ())]
        for each in self._of_block.get(new, ()):
            # A rare group lies at few sites by chance, so it counts only from `min_rows` on.
            fewest = 0 if each.group is None else self._min_rows
            if _is_at_few_sites([each.sketch], [1], fewest) or self._leaves_few(each, known):
                return True
            known.append(each)
        return False

    def _leaves_few(self, new: _Summed, known: Sequence[_Summed]) -> bool:
        """Whether adding or subtracting one or two other sums of a column leaves so few sites."""
        alike = [each for each in known if each.group == new.group]
        for column, is_exact in new.columns.items():
            others = [each for each in alike if column in each.columns]
            for other in others:
                is_strict = is_exact and other.columns[column] and new.group is None
                fewest = 0 if is_strict else self._min_rows
                if _is_at_few_sites([new.sketch, other.sketch], [1, -1], fewest):
                    return True
            distinct = {each.sketch.sites.tobytes(): each.sketch for each in others}
            for pair, signs in product(combinations(distinct.values(), 2), _SIGNS):
                if _is_at_few_sites([new.sketch, *pair], signs, self._min_rows):
                    return True
        return False

    @cached_property
    def _of_block(self) -> dict[Key, list[_Summed]]:
        stream = next(x for x in self._sums.manifest.verified if x.key == (TALLY, SKETCHES))
        pooled = PooledSum({}, {}).with_sketches(self.study, self._sums.of(stream), lambda _: True)
        found: dict[Key, list[_Summed]] = {}
        for each in sketch_streams(self.study)[SKETCHES]:
            if not each.if_adding and (sketch := pooled.sketches.get(key_of(each))):
                for key, columns in self._summed_over(each.within):
                    found.setdefault(key, []).append(_Summed(sketch, each.within.group, columns))
        return found

    def _summed_over(self, patients: PatientSet) -> Iterator[tuple[Key, dict[str, bool]]]:
        """Yield each block that sums over these patients, with the columns that it sums there."""
        study = self.study
        # A model's sums of an imputed column hold drawn values for the patients who lack it.
        drawn = (
            origin_of(study, *study.impute.columns) if study.imputations and study.impute else ()
        )
        for name in patients.models:
            model = models_of(study)[name].model
            unweighted = () if model.family.steepness else origin_of(study, *model.columns)
            columns = dict.fromkeys(unweighted, False)
            columns |= dict.fromkeys(summed_exactly(study, name), True)
            yield (name, FIT), {x: is_exact for x, is_exact in columns.items() if x not in drawn}
        for table in (table for table in tables_of(study) if table.block in patients.tables):
            columns = dict.fromkeys(
                self._outcomes_in_groups if patients.group is None else (), False
            )
            if table in patients.summed:
                is_exact = bool(origin_if_exact(study, table))
                columns |= dict.fromkeys(origin_of(study, *table.patients.having), is_exact)
            yield (PLAN, table.block), columns

    @cached_property
    def _outcomes_in_groups(self) -> set[str]:
        """Every table counts its patients by group, which counts an outcome if `by` is one."""
        study = self.study
        outcomes = [*(x.model.outcome for x in models_of(study).values()), *study.describe.outcomes]
        return origin_of(study, *filter(None, [study.describe.by])) & origin_of(study, *outcomes)


def _is_at_few_sites(sets: Sequence[Sketch], signs: Sequence[int], fewest: int) -> bool:
    """Whether these sets, added and subtracted, leave `fewest` or more at only one or two sites."""
    size = np.dot(signs, [each.size for each in sets]) % PRIME
    if min(size, PRIME - size) < fewest:
        return False
    return bool(few_numbers(np.dot(signs, [each.sites for each in sets])))

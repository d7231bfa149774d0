"""The patients at each level of a subgroup, which go with the model that `subgroups` makes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.statistic import Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

_NAME = "subgroup sizes"


@dataclass(frozen=True)
class SubgroupSizes(Statistic):
    """It needs no gate, since the rules already count each level of a model's columns."""

    column: str

    def fields(self, study: Study) -> list[Field]:
        meaning = f"the number of patients at each level of {self.column}"
        return [Field(_NAME, meaning, width=self._width(study), whole=True)]

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        level = values[self.column].astype(np.intp)
        return {_NAME: by_patient(values).counts(level, self._width(study)).astype(float)}

    def _width(self, study: Study) -> int:
        return len(study.model.columns[self.column].levels or ())


def summed_sizes(sums: Sequence[Mapping[str, Array]], patients: int) -> list[int] | None:
    """Add up what the sites sent. None for any other model, and for counts that cannot be true."""
    if not sums or not all(_NAME in each for each in sums):
        return None
    sizes = np.array([each[_NAME] for each in sums])
    total = sizes.sum(axis=0)
    if (sizes < 0).any() or (sizes % 1).any() or not total.max() <= patients <= total.sum():
        return None
    return [round(size) for size in total]

"""How large a site is: its patients, their events, and the patients at each level of a subgroup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers, Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

EVENTS = "event count"
SITES = "sites"
_ROWS = Field("n", "the number of patients with complete data", attrgetter("n"), whole=True)
_NAME = "subgroup sizes"


class Size(Statistic):
    def fields(self, study: Study) -> list[Field]:
        events = Field("events", "the number of events; no time is sent", attrgetter("events"))
        return [_ROWS, events] if study.model.times else [_ROWS]


class SummedSize(Statistic):
    def fields(self, study: Study) -> list[Field]:
        return [
            Field(
                SITES,
                "the number 1, which counts the sites in the sum",
                lambda fit: 1,
                whole=True,
            ),
            _ROWS,
            Field(
                "information",
                "about the number of events (for a linear model, half the rows)",
                partial(information, study),
            ),
        ]


class EventCount(Statistic):
    def fields(self, study: Study) -> list[Field]:
        return [Field(EVENTS, "the number of events", whole=True)]

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        return {EVENTS: np.array([study.model.response(values).sum()])}


def information(study: Study, fit: SiteFit) -> float:
    """Returns the site's size for the small-site rule: about its events, or half its rows."""
    level = study.model.level
    curvature = float(level @ (fit.A_hat - fit.Lambda) @ level) if level.any() else fit.n / 10
    return float(study.model.family.information(fit.n, fit.events, curvature))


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

"""How large a site is: its patients, and their events."""

from functools import partial
from operator import attrgetter

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.statistic import Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

EVENTS = "event count"
SITES = "sites"
_ROWS = Field("n", "the number of patients with complete data", attrgetter("n"), whole=True)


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

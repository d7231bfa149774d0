"""How large a site is: its patients, and their events."""

from functools import partial
from operator import attrgetter

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.payload.fields import Field
from bfi_flower.payload.statistic import Kind
from bfi_flower.study.study import Study

_ROWS = Field("n", "the number of patients with complete data", attrgetter("n"), whole=True)


class Size(Kind):
    def alone(self, study: Study) -> list[Field]:
        events = Field("events", "the number of events; no time is sent", attrgetter("events"))
        return [_ROWS, events] if study.model.is_survival else [_ROWS]

    def summed(self, study: Study) -> list[Field]:
        return [
            Field(
                "sites",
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


def information(study: Study, fit: SiteFit) -> float:
    """The site's size as the small-site rule counts it: about its events, or half its rows."""
    if study.model.is_survival:
        return float(fit.events)
    if not study.model.family.glm:
        return fit.n / 2
    constant = study.model.design.constant
    if not constant:
        return fit.n / 10
    return float((fit.A_hat - fit.Lambda)[np.ix_(constant, constant)].sum())  # Σ b''(η)

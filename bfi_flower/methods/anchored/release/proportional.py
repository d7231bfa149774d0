"""The score test of proportional hazards: derivatives for the further terms x t."""

from typing import cast

import numpy as np

from bfi_flower.families.cox import Cox
from bfi_flower.methods.anchored.release.evaluation import (
    AnchoredStatistic,
    cell_counts,
)
from bfi_flower.methods.anchored.release.ordered import _trend_fields, _trend_numbers
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

PROPORTIONAL = "proportional hazards"

# The sums hold two moments of the event times, which would pin down those of a few events.
_EVENTS_PER_COUNT = 3


class ProportionalHazardsTest(AnchoredStatistic):
    """The only event of a level would show its time in that level's score, hence the gate."""

    def fields(self, study: Study) -> list[Field]:
        slope = "the log-likelihood's slope with a term x t for each x; no single time is sent"
        counted = f"the events by level, and one in {_EVENTS_PER_COUNT} of all events"
        return _trend_fields(study, PROPORTIONAL, (slope, len(study.terms)), (counted, 1))

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        model, event = study.model, study.model.response(values)
        cox = cast(Cox, model.family).likelihood(model.observations(values, X))
        cells = cell_counts(model, values, X, event)
        cells = np.append(cells, by_patient(values).count(event) / _EVENTS_PER_COUNT)
        return _trend_numbers(study, *cox.extended(theta), cells)

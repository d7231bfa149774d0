"""Under masks, an anchor may not leave the weight of a sum to one patient, or to one or two sites.

A column that describes sites lets an anchor silence all others, and the sum is then one site's.
"""

from collections.abc import Sequence

import numpy as np

from bfi_flower.methods.anchored.release.evaluation import AnchoredStatistic, AnchoredWeights
from bfi_flower.methods.anchored.release.spread import (
    ANCHOR,
    patient_sums,
    patients_gate,
    site_sums,
    sites_gate,
)
from bfi_flower.methods.anchored.release.treatment import Weights
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

_FARTHEST = 100.0  # times what a site's own rows would give


class PooledDominance(AnchoredStatistic):
    """For the trustee, who has no rows to take leverages of, under each weighting of the rows."""

    def __init__(self, statistics: Sequence[AnchoredStatistic]) -> None:
        self._statistics = statistics

    def fields(self, study: Study) -> list[Field]:
        fields = []
        for name in self._guarded(study):
            fields.append(patients_gate(f"patients under {name}", name, study.model))
            fields.append(sites_gate(f"sites under {name}", name))
        return fields

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        sums = {}
        for name, weighting in self._guarded(study).items():
            w = weighting(values, X, theta)
            sums[f"patients under {name}"] = patient_sums(study.model, values, X, theta, w)
            sums[f"sites under {name}"] = site_sums(by_patient(values).sums(w))
        return sums

    def _guarded(self, study: Study) -> dict[str, AnchoredWeights]:
        found = (each.weights(study) for each in self._statistics)
        return {name: weights for each in found for name, weights in each.items()}


class OwnAudibility(AnchoredStatistic):
    """With pairwise masks nobody sees the others' weights, so a site goes by its own outcomes."""

    def fields(self, study: Study) -> list[Field]:
        meaning = f"the weight at the anchor, over {_FARTHEST:g} times off what these rows suggest"
        return [Field("far_off", meaning, gate=True, code=ANCHOR)]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        return {"far_off": np.array([float(_is_far_off(study, values, X, theta))])}


def _is_far_off(study: Study, values: Values, X: Array, theta: Array) -> bool:
    model, y = study.model, study.model.response(values)
    if study.treatment:  # the weights of each arm add up to about the number of patients
        weights = Weights(study, values)
        return bool(weights.w[weights.first].mean() > 2 * _FARTHEST)
    if model.measured:
        errors = y - model.family.expected(model.observations(values, X), theta)
        return bool(errors @ errors > _FARTHEST**2 * len(y) * y.var())
    weight = model.likelihood_of_any_rows(values, X).scores(theta).weights.sum()
    observed = len(y) * model.family.variance(y.mean())
    return not observed / _FARTHEST <= weight <= max(observed, 1) * _FARTHEST

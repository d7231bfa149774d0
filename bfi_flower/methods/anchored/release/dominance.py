"""Under masks, an anchor may not leave the weight of a sum to one patient, or to one or two sites.

A column that describes sites lets an anchor silence all others, and the sum is then one site's.
"""

from dataclasses import dataclass

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.anchored.release.evaluation import AnchoredStatistic
from bfi_flower.methods.anchored.release.spread import (
    ANCHOR,
    patient_sums,
    patients_gate,
    site_sums,
    sites_gate,
)
from bfi_flower.methods.anchored.release.treatment import Weights
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers, Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

_FARTHEST = 100.0  # times what a site's own rows would give


@dataclass(frozen=True)
class PooledDominance(Statistic):
    """For the trustee, who has no rows to take leverages of, under each weighting of the rows."""

    guarded: Statistic  # the sums without which there is no result

    def fields(self, study: Study) -> list[Field]:
        fields = []
        for name in self.guarded.weightings(study):
            fields.append(patients_gate(f"patients under {name}", name, study.model))
            fields.append(sites_gate(f"sites under {name}", name))
        return fields

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        sums, X, theta = {}, np.asarray(X), fit.theta_hat
        for name, weighting in self.guarded.weightings(study).items():
            w = weighting(values, X, fit)
            sums[f"patients under {name}"] = patient_sums(study.model, values, X, theta, w)
            sums[f"sites under {name}"] = site_sums(by_patient(values).sums(w))
        return sums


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

"""Gates on the patients whom a partial likelihood rests on. The coordinator gets none of them."""

from functools import partial

import numpy as np

from bfi_flower.families.likelihoods.strata import compared
from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.lazy_matrix import Matrix, column_of
from bfi_flower.payload.fields import Field, Numbers, Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

_STAYING, _BY_STRATUM, _DIFFERING, _BY_TERM = "staying", "by stratum", "differing", "by term"


class StayingPatients(Statistic):
    """A Fine-Gray fit differs from the cause-specific one only by these patients' rows."""

    def fields(self, study: Study) -> list[Field]:
        meaning = "the patients whose competing event precedes an event"
        return [Field(_STAYING, meaning, gate=True, whole=True, since=3)]

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        rows = study.model.observations(values, X)
        assert rows.stop is not None and rows.competing is not None
        precedes = rows.stop < rows.stop[rows.y > 0].max(initial=0)
        return {_STAYING: np.array([float((precedes & rows.competing).sum())])}


class ComparedPatients(Statistic):
    """A stratified fit rests only on patients who are at risk together, in one site's stratum.

    Strata can leave a single such pair among many patients, or a single patient who differs from
    the rest of a stratum. The gradient would then be the difference of two rows.
    """

    def fields(self, study: Study) -> list[Field]:
        gate, design = partial(Field, gate=True, since=3), study.model.design
        together = "the patients who share a risk set"
        differing = "the patients who differ from the rest of their stratum in a term"
        return [
            gate(_BY_STRATUM, f"{together}, by stratum", width=design.strata_count, whole=True),
            gate(_DIFFERING, differing, width=len(design.names), whole=True),
            gate(_BY_TERM, f"{together}, for each term and one more"),
        ]

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        rows, patients = study.model.observations(values, X), by_patient(values)
        assert rows.strata is not None
        among = compared(rows)
        sizes = np.bincount(rows.strata[among], minlength=study.model.design.strata_count)
        middles = np.minimum(np.cumsum(sizes) - sizes + sizes // 2, among.sum() - 1)
        differing = np.zeros(X.shape[1])
        for j in range(X.shape[1] if among.any() else 0):
            # Where few are off a stratum's commonest value, its median is that value.
            x = column_of(X, j)
            ordered = x[among][np.lexsort([x[among], rows.strata[among]])]
            differing[j] = patients.count(among & (x != ordered[middles][rows.strata]))
        return {
            _BY_STRATUM: patients.counts(rows.strata, len(sizes), among).astype(float),
            _DIFFERING: differing,
            _BY_TERM: np.array([patients.count(among) / (len(study.terms) + 1)]),
        }

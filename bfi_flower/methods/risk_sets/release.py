"""Gates on the patients whom a partial likelihood rests on. The coordinator gets none of them."""

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.statistic import Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

_STAYING = "staying"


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

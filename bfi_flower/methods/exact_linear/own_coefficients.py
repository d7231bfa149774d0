"""How many per-site coefficients a linear model's sums have been freed of.

Each of them uses up a degree of freedom of the error variance. A site whose rows cannot tell its
own coefficients apart, such as one patient with an intercept and a slope, uses up fewer.
"""

from collections.abc import Mapping

import numpy as np

from bfi_flower.inference.fit import OWN_PRODUCTS
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

_NAME = "own coefficients"


def own_fields(study: Study) -> list[Field]:
    if not (study.model.measured and study.own[:-1].any()):
        return []
    return [Field(_NAME, "how many per-site coefficients its rows determine", whole=True, since=3)]


def own_numbers(study: Study, values: Values, X: Array) -> Numbers:
    if not own_fields(study):
        return {}
    own, y = X[:, study.own[:-1]], study.model.response_less_offset(values)
    return {
        _NAME: np.array([float(np.linalg.matrix_rank(own))]),
        OWN_PRODUCTS: np.column_stack([own.T @ X, own.T @ y]),
    }


def own_coefficients(study: Study, sums: Mapping[str, Array]) -> float:
    """The count in a site's numbers or in a sum. An older payload is taken to determine all."""
    if _NAME in sums:
        return float(sums[_NAME][0])
    return float(study.own[:-1].sum() * (sums["sites"][0] if "sites" in sums else 1))

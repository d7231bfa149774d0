"""The linear model's sufficient statistics, under masks.

A site's own estimate gives these back, but a sum of estimates does not.

Each per-site coefficient that the sums have been freed of uses up a degree of freedom of the error
variance. A site whose rows cannot tell its own coefficients apart, such as one patient with an
intercept and a slope, uses up fewer.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bfi_flower.crypto.envelope import FORMAT
from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.fit import OWN_PRODUCTS, SiteFit
from bfi_flower.methods.exact_linear.within import within_site
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers, Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

OWN_PRIOR = "the prior of the per-site terms"
_MEANING = "X'X, X'y and y'y"
_NAME = "own coefficients"


class CrossProducts(Statistic):
    """They are taken from the site's fit, which is sent too."""

    def fields(self, study: Study) -> list[Field]:
        def from_fit(fit: SiteFit) -> Array:
            return sufficient_statistics(study, fit).cross_products()

        return [Field("products", _MEANING, from_fit, len(study.terms), symmetric=True)]


@dataclass(frozen=True)
class WithinProducts(Statistic):
    """They are taken from the rows, so that a site counts that the model fits perfectly."""

    until: int = FORMAT  # the last format of payloads that holds them

    def fields(self, study: Study) -> list[Field]:
        own, field = study.own[:-1], partial(Field, until=self.until)
        width = int((~own).sum()) + 1
        if not own.any():
            return [field("products", _MEANING, None, width, symmetric=True)]
        products = "products of the site's own fit to each column, such as its means"
        return [
            field("products", f"{_MEANING}, about the site's own terms", None, width, True),
            field("penalty", products, None, width, True, block=OWN_PRIOR),
            field("pull", "how far the prior moves the site's own terms", block=OWN_PRIOR),
            *(replace(each, until=self.until) for each in own_fields(study)),
        ]

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        if self.until < FORMAT:
            return {}
        own, y = study.own[:-1], study.model.response_less_offset(values)
        X, prior = np.asarray(X), study.combined_prior[:-1, :-1][np.ix_(own, own)]
        return within_site(X, y, own, prior) | own_numbers(study, values, X)


def sufficient_statistics(study: Study, fit: SiteFit) -> LeastSquares:
    return LeastSquares.from_fit(fit.theta_hat, fit.A_hat, fit.Lambda, fit.n, study.model.r_bfi)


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

"""The linear model's sufficient statistics, under masks.

A site's own estimate gives these back, but a sum of estimates does not.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bfi_flower.crypto.envelope import FORMAT
from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.exact_linear.own_coefficients import own_fields, own_numbers
from bfi_flower.methods.exact_linear.within import within_site
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.statistic import Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

OWN_PRIOR = "the prior of the per-site terms"
_MEANING = "X'X, X'y and y'y"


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
        within = within_site(
            np.asarray(X), y, own, study.combined_prior[:-1, :-1][np.ix_(own, own)]
        )
        pull = np.array([within.pull])
        numbers = {"products": within.products, "penalty": within.penalty, "pull": pull}
        return numbers | own_numbers(study, values, np.asarray(X))


def sufficient_statistics(study: Study, fit: SiteFit) -> LeastSquares:
    return LeastSquares.from_fit(fit.theta_hat, fit.A_hat, fit.Lambda, fit.n, study.model.r_bfi)

"""The linear model's sufficient statistics, under masks.

A site's own estimate gives these back, but a sum of estimates does not.
"""

from functools import partial

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.closed_form.release import sufficient_statistics
from bfi_flower.methods.exact_linear.own_coefficients import own_fields, own_numbers
from bfi_flower.methods.exact_linear.within import within_site
from bfi_flower.methods.polynomial.release import sends_parabola
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.statistic import Kind
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

OWN_PRIOR = "the prior of the per-site terms"


class CrossProducts(Kind):
    def summed(self, study: Study) -> list[Field]:
        def from_fit(fit: SiteFit) -> Array:
            return sufficient_statistics(study, fit).cross_products()

        if study.method != "refined" or not study.model.family.linear:
            return []
        own, meaning = study.own[:-1], "X'X, X'y and y'y"
        width = int((~own).sum()) + 1
        if not study.has_trustee:
            return [Field("products", meaning, from_fit, width, symmetric=True)]
        # Where the trustee takes part in the fit, these would be a second Hessian.
        field = partial(Field, until=2) if sends_parabola(study) else Field
        if not own.any():
            return [field("products", meaning, None, width, symmetric=True)]
        products = "products of the site's own fit to each column, such as its means"
        return [
            field("products", f"{meaning}, about the site's own terms", None, width, True),
            field("penalty", products, None, width, True, block=OWN_PRIOR),
            field("pull", "how far the prior moves the site's own terms", block=OWN_PRIOR),
            *([] if sends_parabola(study) else own_fields(study)),
        ]

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        """From the rows, so that a site counts that the model fits perfectly."""
        if not study.is_exact or sends_parabola(study):
            return {}
        own, y = study.own[:-1], study.model.response_less_offset(values)
        within = within_site(
            np.asarray(X), y, own, study.combined_prior[:-1, :-1][np.ix_(own, own)]
        )
        pull = np.array([within.pull])
        numbers = {"products": within.products, "penalty": within.penalty, "pull": pull}
        return numbers | own_numbers(study, values, np.asarray(X))

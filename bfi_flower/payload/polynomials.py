"""The polynomial summary of a site's likelihood: one block for each degree (docs/polynomial.md)."""

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.kind import Kind
from bfi_flower.refinement.polynomial import summary
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

DEGREES = {"degree 3": 3, "degree 4": 4}  # by the name of the block, and of its one field
_SHOWN = {3: "pair", 4: "triple"}


class Polynomials(Kind):
    def summed(self, study: Study) -> list[Field]:
        return [
            Field(
                name,
                f"a polynomial of {name} that stands for the likelihood; it shows weighted sums "
                f"of the covariates within each {_SHOWN[degree]} of levels",
                width=summary.size(study, degree),
                block=name,
            )
            for name, degree in DEGREES.items()
            if degree in degrees_sent(study)
        ]

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        if not degrees_sent(study):
            return {}
        found = summary.site_polynomials(study, values, np.asarray(X))
        return {name: found[degree] for name, degree in DEGREES.items() if degree in found}


def degrees_sent(study: Study) -> tuple[int, ...]:
    refined = study.has_trustee and study.method == "refined" and not study.is_follow_up
    return summary.degrees(study) if refined else ()

"""The paper's theta_hat, A_hat and Lambda."""

from dataclasses import dataclass
from operator import attrgetter

from bfi_flower.inference.closed_form import quadratics, without_own
from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Statistic
from bfi_flower.study.study import Study
from bfi_flower.text import listing


class LocalEstimate(Statistic):
    at_local_estimate = True

    def fields(self, study: Study) -> list[Field]:
        d, terms = len(study.terms), listing(study.terms, 50)
        exposes = (
            "gives the sums of squares and products of the columns, with exact counts of levels"
            if not study.model.family.steepness
            else "holds weighted sums of products of the columns"
        )
        return [
            Field("theta_hat", f"the estimates of {terms}", attrgetter("theta_hat"), d),
            Field("A_hat", f"their curvature, which {exposes}", attrgetter("A_hat"), d, True),
            Field("Lambda", "the prior, as the study states it", attrgetter("Lambda"), d, True),
        ]


@dataclass(frozen=True)
class SummedEstimate(Statistic):
    """The three sums over sites that the closed forms need, as one matrix."""

    trustee_only: bool = False
    at_local_estimate = True

    def fields(self, study: Study) -> list[Field]:
        def parabola(fit: SiteFit) -> Array:
            return without_own(quadratics([fit])[0], study.own, study.combined_prior)[2]

        shared = [term for term, own in zip(study.terms, study.own, strict=True) if not own]
        meaning = "A_hat - Lambda, A_hat theta_hat and theta_hat' A_hat theta_hat, for "
        meaning, width = meaning + listing(shared, 50), len(shared) + 1
        return [Field("quadratic", meaning, parabola, width, True, trustee_only=self.trustee_only)]

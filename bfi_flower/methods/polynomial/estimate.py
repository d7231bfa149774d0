"""`method = "refined"` in trustee mode: the fit from the trustee's opening, and its warning."""

import numpy as np

from bfi_flower.inference.influence import with_prior_again
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence, SummedEvidence
from bfi_flower.methods.polynomial.doubt import ERROR_FAR, FAR, Size
from bfi_flower.methods.polynomial.sizes import degree
from bfi_flower.methods.polynomial.step import OneStep
from bfi_flower.methods.polynomial.trustee_fit import (
    CLOSED_FORM,
    MISFIT,
    is_from_counts,
    of_all_sums,
    random_effects,
    refined_fit,
)
from bfi_flower.models.linalg import Array
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.record import CLOSED_FORMS, Step
from bfi_flower.study.advice import only_refined
from bfi_flower.study.study import Study
from bfi_flower.text import listing

_VERY_FAR = 2.0  # standard errors, from which the warning comes before most others


class TrusteeEvidence(SummedEvidence):
    """The trustee keeps the sums of the closed forms, and hands on its part of the refined fit."""

    def closed_form(self) -> Posterior:
        raise only_refined()

    def misfit(self, prior: Array | None = None) -> float | None:
        """As the trustee has told it, which is under the prior of a site's fit."""
        told = of_all_sums(self.sums).get(MISFIT)
        return None if told is None else float(told.sum())

    def under_double_prior(self, fit: Posterior) -> Posterior:
        return with_prior_again(fit, self.Lambda)


def estimate(study: Study, evidence: Evidence) -> Estimate:
    size = Size(len(evidence.sites), evidence.information, evidence.n)
    fit = refined_fit(study, evidence.layout, evidence.Lambda, evidence.sums, size)
    random = None
    if fit.random:
        random = random_effects(study, fit.posterior, fit.random, len(evidence.sites), evidence.n)
    power = 0 if all(map(is_from_counts, evidence.sums)) else degree(study)
    step = Step(
        CLOSED_FORMS if fit.failure else power,
        float(np.abs(fit.step).max()),
        float(fit.distance.max()),
        fit.in_doubt,
    )
    found = Estimate(fit.posterior, fit.posterior, _cautions(fit), {"step": step}, random=random)
    closed = of_all_sums(evidence.sums).get(CLOSED_FORM)
    if closed is not None and closed.shape == fit.step.shape and not random:
        found.recorded["closed_form"] = closed
    return found


def _cautions(fit: OneStep) -> list[Caution]:
    if fit.failure:
        text = (
            "This is no fit, but only the trustee's start: its estimates may be many standard "
            "errors off, and its errors, tests and predictions do not hold. A follow-up study "
            f"(`bfi-flower follow-up`), or `confirm`, goes on from it. {fit.failure}"
        )
        return [Caution(Rank.FAR_OFF, text)]
    if fit.random and fit.random.beyond_grid:
        return [beyond_grid(fit.random.sd)]
    if not fit.in_doubt:
        return []
    names = fit.posterior.layout.names
    gravity = np.maximum(fit.distance / FAR, fit.error_share / ERROR_FAR)
    worst_first = sorted(map(names.index, fit.in_doubt), key=lambda j: -gravity[j])
    doubts = (_doubt(names[j], fit.distance[j], fit.error_share[j]) for j in worst_first)
    text = (
        f"Some terms may lie off the pooled fit: {listing(doubts, 8)}. The sites are small for "
        "this model, or a level has few events. A follow-up study (`bfi-flower follow-up`) "
        "measures the distance, and corrects it."
    )
    return [Caution(Rank.FAR_OFF if fit.distance.max() > _VERY_FAR else Rank.DOUBTFUL, text)]


def beyond_grid(sd: float) -> Caution:
    """The warning for a random intercept whose sd is the largest that the sites' grid holds."""
    text = (
        f"The sites differ more than this mode can measure: their sd is {sd:.3g} or above, and the "
        'errors are too small. Use "site" in the place of "random".'
    )
    return Caution(Rank.FAR_OFF, text)


def _doubt(term: str, distance: float, error_share: float) -> str:
    by = f"{term} by about {distance:.1f} standard errors"
    if error_share <= ERROR_FAR:
        return by
    share = f"about {round(error_share, 1):.0%}" if error_share < 0.65 else "two thirds or more"
    if distance <= FAR:
        return f"the standard error of {term} by {share}"
    return f"{by} (and its standard error by {share})"

"""`method = "refined"` in trustee mode: the fit from the trustee's opening, and its warning."""

import numpy as np

from bfi_flower.inference.influence import with_prior_again
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence, SummedEvidence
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
from bfi_flower.results.record import Step
from bfi_flower.study.study import Study
from bfi_flower.text import listing


class TrusteeEvidence(SummedEvidence):
    """The trustee keeps the sums of the closed forms, and hands on its part of the refined fit."""

    def misfit(self, prior: Array | None = None) -> float | None:
        """As the trustee has told it, which is under the prior of a site's fit."""
        told = of_all_sums(self.sums).get(MISFIT)
        return None if told is None else float(told.sum())

    def under_double_prior(self, fit: Posterior) -> Posterior:
        return with_prior_again(fit, self.Lambda)


def estimate(study: Study, evidence: Evidence) -> Estimate:
    fit = refined_fit(study, evidence.layout, evidence.Lambda, evidence.sums)
    random = None
    if fit.random:
        random = random_effects(study, fit.posterior, fit.random, len(evidence.sites), evidence.n)
    power = 0 if all(map(is_from_counts, evidence.sums)) else degree(study)
    step = Step(power, float(np.abs(fit.step).max()), float(fit.distance.max()), fit.in_doubt)
    found = Estimate(fit.posterior, fit.posterior, _cautions(fit), {"step": step}, random=random)
    closed = of_all_sums(evidence.sums).get(CLOSED_FORM)
    if closed is not None and closed.shape == fit.step.shape and not random:
        found.recorded["closed_form"] = closed
    return found


def _cautions(fit: OneStep) -> list[Caution]:
    if fit.random and fit.random.beyond_grid:
        text = (
            f"The sites differ more than this mode can measure: their sd is {fit.random.sd:.3g} "
            'or above, and the errors are too small. Use "site" in the place of "random".'
        )
        return [Caution(Rank.FAR_OFF, text)]
    if not fit.in_doubt:
        return []
    names = fit.posterior.layout.names
    worst_first = sorted(map(names.index, fit.in_doubt), key=lambda j: -fit.distance[j])
    doubts = (
        f"{names[j]} by {fit.distance[j]:.1f} (its standard error by {fit.error_share[j]:.0%})"
        for j in worst_first
    )
    text = (
        f"Some estimates may lie off the pooled fit, in standard errors: {listing(doubts, 8)}. A "
        "follow-up study (`bfi-flower follow-up`) measures the distance, and corrects it."
    )
    return [Caution(Rank.DOUBTFUL, text)]

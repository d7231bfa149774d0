"""`method = "refined"` in trustee mode: the fit from the trustee's opening, and its warning."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.random_effects import RandomEffects
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.polynomial.sizes import degree
from bfi_flower.methods.polynomial.step import OneStep
from bfi_flower.methods.polynomial.trustee_fit import (
    CLOSED_FORM,
    is_from_counts,
    of_all_sums,
    random_effects,
    refined_fit,
)
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.record import Step
from bfi_flower.study.study import Study
from bfi_flower.text import listing


@dataclass
class Stepped:
    posterior: Posterior
    random: RandomEffects | None
    cautions: list[Caution]
    recorded: dict[str, Any] = field(default_factory=dict)  # further fields of the `Record`


def stepped(study: Study, evidence: Evidence) -> Stepped:
    fit = refined_fit(study, evidence.layout, evidence.Lambda, evidence.sums)
    random = None
    if fit.random:
        random = random_effects(study, fit.posterior, fit.random, len(evidence.sites), evidence.n)
    power = 0 if all(map(is_from_counts, evidence.sums)) else degree(study)
    step = Step(power, float(np.abs(fit.step).max()), float(fit.distance.max()), fit.in_doubt)
    found = Stepped(fit.posterior, random, _cautions(fit), {"step": step})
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

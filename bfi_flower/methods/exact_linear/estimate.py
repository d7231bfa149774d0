"""`method = "refined"` for a linear model: least squares on the pooled rows."""

import numpy as np

from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.exact_linear.least_squares import LinearFit, linear_fit
from bfi_flower.methods.exact_linear.release import own_coefficients
from bfi_flower.methods.exact_linear.within import set_by_prior
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.study.study import Study

FLAT_OWN_PRIOR = Caution(
    Rank.NOTE,
    "The prior would pull the per-site terms strongly, or the sites are too few to tell, so they "
    "have a flat one here, as in lm. A fit with that prior, such as a follow-up study's, can "
    "differ widely. To have them agree, centre and scale the outcome, or lower the precision.",
)


def estimate(study: Study, evidence: Evidence) -> Estimate:
    closed, exact = evidence.closed_form(), exact_fit(study, evidence)
    beside = {"closed_form": closed.theta} if evidence.has_local_fits else {}
    cautions = _without_own_prior(study, evidence)
    return Estimate(exact.posterior, closed, cautions, beside, exact.sites, exact.df)


def _without_own_prior(study: Study, evidence: Evidence) -> list[Caution]:
    """The prior is left out if it is too strong, and also if the rules withhold its sums."""
    is_flat = any(each.pull is None for each in evidence.linear)
    return [FLAT_OWN_PRIOR] * (is_flat and _lacks_own_terms(study, evidence))


def _lacks_own_terms(study: Study, evidence: Evidence) -> bool:
    """Whether the sites have taken their per-site terms out of the sums."""
    return bool(study.own.any() and not evidence.layout.own.any())


def exact_fit(study: Study, evidence: Evidence) -> LinearFit:
    """The linear model on the pooled rows, from the sites' sufficient statistics or their sums."""
    hidden = np.zeros(len(evidence.linear))
    if _lacks_own_terms(study, evidence):
        hidden += [own_coefficients(study, each) for each in evidence.sums]
        hidden -= set_by_prior(evidence.linear)
    layout, r_bfi = evidence.layout, study.model.r_bfi
    return linear_fit(layout, evidence.linear, evidence.Lambda, r_bfi, hidden.tolist())

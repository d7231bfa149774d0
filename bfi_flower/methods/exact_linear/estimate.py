"""`method = "refined"` for a linear model: least squares on the pooled rows."""

import numpy as np

from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.exact_linear.least_squares import LinearFit, linear_fit
from bfi_flower.methods.exact_linear.own_coefficients import own_coefficients
from bfi_flower.methods.exact_linear.within import set_by_prior
from bfi_flower.study.study import Study


def estimate(study: Study, evidence: Evidence) -> Estimate:
    closed, exact = evidence.closed_form(), exact_fit(study, evidence)
    beside = {"closed_form": closed.theta} if evidence.has_local_fits else {}
    return Estimate(exact.posterior, closed, recorded=beside, sites=exact.sites, df=exact.df)


def exact_fit(study: Study, evidence: Evidence) -> LinearFit:
    """The linear model on the pooled rows, from the sites' sufficient statistics or their sums."""
    hidden = np.zeros(len(evidence.linear))
    if study.own.any() and not evidence.layout.own.any():  # the sums hold no per-site terms
        pulls = [each["pull"][0] if "pull" in each else 0.0 for each in evidence.sums]
        hidden += [own_coefficients(study, each) for each in evidence.sums]
        hidden -= set_by_prior(evidence.linear, pulls)
    layout, r_bfi = evidence.layout, study.model.r_bfi
    return linear_fit(layout, evidence.linear, evidence.Lambda, r_bfi, hidden.tolist())

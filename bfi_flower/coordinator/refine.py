"""`method = "refined"` from each site's own numbers (docs/refined.md)."""

from collections.abc import Sequence

import numpy as np

from bfi_flower.coordinator.absence import TRUSTEE, some_sites
from bfi_flower.errors import FitError
from bfi_flower.inference.joint import joint_map
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.exact_linear.least_squares import LinearFit, linear_fit
from bfi_flower.methods.exact_linear.own_coefficients import own_coefficients
from bfi_flower.methods.exact_linear.within import set_by_prior
from bfi_flower.methods.stand_in.estimate import stand_ins
from bfi_flower.models.row_sums import single_threaded_blas
from bfi_flower.models.solver import Likelihood
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.record import Gap
from bfi_flower.study.study import Study


def from_stand_ins(
    study: Study, evidence: Evidence, closed: Posterior, cautions: list[Caution]
) -> tuple[Posterior, Sequence[Likelihood]]:
    """With the stand-ins. Sites whose moments could not be matched are added to `cautions`."""
    layout, Lambda = evidence.layout, evidence.Lambda
    sites = stand_ins(study, evidence.fits)
    with single_threaded_blas():
        posterior = joint_map(layout, sites, Lambda, closed.theta)

    if unmatched := [site.fit for site in sites if not site.matched]:
        share = sum(fit.n for fit in unmatched) / evidence.n
        text = (
            f"The moments of {some_sites([fit.site for fit in unmatched])} could not be matched "
            f"({share:.1%} of the rows), so the refined fit is less accurate. Merge rare levels, "
            f"use fewer terms, or set {TRUSTEE}."
        )
        cautions.append(Caution(Rank.DOUBTFUL, text))
    return posterior, sites


def exact_fit(study: Study, evidence: Evidence) -> LinearFit:
    """The linear model on the pooled rows, from the sites' sufficient statistics or their sums."""
    hidden = np.zeros(len(evidence.linear))
    if study.masked and study.own.any():
        pulls = [each["pull"][0] if "pull" in each else 0.0 for each in evidence.sums]
        hidden += [own_coefficients(study, each) for each in evidence.sums]
        hidden -= set_by_prior(evidence.linear, pulls)
    layout, r_bfi = evidence.layout, study.model.r_bfi
    return linear_fit(layout, evidence.linear, evidence.Lambda, r_bfi, hidden.tolist())


def exact_gap(study: Study, evidence: Evidence, closed: Posterior) -> Gap | None:
    """How far off the closed forms are, where the same payloads give the exact linear fit."""
    if not evidence.linear:
        return None
    layout, r_bfi = evidence.layout, study.model.r_bfi
    try:
        exact = exact_fit(study, evidence).posterior
    except (FitError, np.linalg.LinAlgError):
        return None
    distance = np.abs(closed.theta - exact.theta) / exact.sd
    if r_bfi:  # R's sd for the variance is not on its scale
        distance[layout.term_of == len(layout.terms) - 1] = 0.0
    worst = int(np.argmax(distance))
    sd_error = float(np.abs(closed.sd / exact.sd - 1).max())
    return Gap(float(distance[worst]), layout.names[worst], sd_error)

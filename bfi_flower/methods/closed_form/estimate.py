"""`method = "bfi"`: the paper's closed forms."""

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.closed_form.cautions import for_closed_forms
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.exact_linear.estimate import exact_fit
from bfi_flower.results.record import Gap
from bfi_flower.study.study import Study


def estimate(study: Study, evidence: Evidence) -> Estimate:
    closed = evidence.closed_form()
    if study.random.any() and evidence.linear:  # that is fitted exactly under either method
        return Estimate(closed, closed)
    gap = _exact_gap(study, evidence, closed)
    cautions = for_closed_forms(study, evidence, closed, evidence.local_estimates(closed), gap)
    return Estimate(closed, closed, cautions, {"exact_gap": gap})


def _exact_gap(study: Study, evidence: Evidence, closed: Posterior) -> Gap | None:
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

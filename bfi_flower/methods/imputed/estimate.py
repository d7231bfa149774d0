"""From the fit of one completed table, and the gradients of m others, to Rubin's pooled result."""

from dataclasses import replace

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference import rubin
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.rubin import Scatter
from bfi_flower.inference.uncertainty import Uncertainty
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.imputed.release import (
    GRADIENTS,
    MEAN_GRADIENT,
    SCATTER_OF_GRADIENTS,
    gradients_at,
    unit_of,
)
from bfi_flower.models.linalg import Array
from bfi_flower.results.imputation import Imputation
from bfi_flower.study.study import Study


def pool(
    study: Study, evidence: Evidence, fitted: Posterior, within: Posterior, errors: Uncertainty
) -> tuple[Posterior, Uncertainty, Imputation]:
    """`fitted` has the inverse of the fit's curvature, and `within` the study's own errors."""
    layout, m = within.layout, study.imputations
    curvature = within if errors.random else fitted  # only the former knows the random effects
    scatters = _scatters(study, evidence, within.theta[layout.index])
    units = unit_of(study, within.theta[layout.index])
    by_site = np.array([np.vstack(each) for each in scatters]) / units[:, None, None]
    gradients = np.array([layout.add_up(each) for each in by_site.swapaxes(0, 1)])
    steps = -curvature.times(gradients.T).T
    if not np.isfinite(steps).all():
        raise FitError("The imputations cannot be pooled, since a site sent wild numbers.")
    moves = Scatter(steps[0], steps[1:])
    found = rubin.pooled(within.sd**2, (moves.root**2).sum(axis=0), m, errors.df)
    imputation = Imputation(m, found.missing_information, found.monte_carlo_error)
    return rubin.pooled_posterior(within, moves, m), replace(errors, df=found.df), imputation


def _scatters(study: Study, evidence: Evidence, estimates: Array) -> list[Scatter]:
    """For each site, or for each sum as a trustee has opened it."""
    found, d = [], estimates.shape[1]
    for numbers, theta in zip(evidence.sums, estimates, strict=True):
        if GRADIENTS in numbers:
            mean = (gradients := gradients_at(study, numbers, theta)).mean(axis=0)
            found.append(Scatter(mean, (gradients - mean) / np.sqrt(len(gradients) - 1)))
            continue
        try:
            root = numbers[SCATTER_OF_GRADIENTS].reshape(-1, d)
            found.append(Scatter(numbers[MEAN_GRADIENT].reshape(d), root))
        except (LookupError, ValueError):
            raise FitError(
                "The opening does not hold this model's imputations. Ask the trustee for it again."
            ) from None
    return found

"""A site's part in a follow-up study. It needs no fit, so a site with one patient counts too."""

from dataclasses import replace

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.posterior import part
from bfi_flower.methods.anchored.release.derivatives import residuals
from bfi_flower.methods.anchored.release.spread import WIDEST_SPREAD, verdict
from bfi_flower.methods.anchored.release.treatment import Weights
from bfi_flower.methods.release import Release
from bfi_flower.methods.robust.own_terms import own_robust_variances
from bfi_flower.models.along import Along
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import fit_map
from bfi_flower.study.anchor import anchor_at, counted_likelihood
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

# Beyond these, the squares of weights would leave the range of the masks.
_LARGEST_RESIDUAL = 1e7
_LARGEST_TOTAL = 1e12
_SMALLEST_WEIGHT = 1e-15
_TOO_STEEP = (
    "The anchor is too steep for these rows, or far off them. Ask the coordinator to check its "
    "units, and look for an impossible value in the export."
)


class AnchoredRelease(Release):
    """The statistics of a follow-up, which are taken at the anchor.

    The fit's `theta_hat` is where the model was evaluated, and its `A_hat` has the diagonal of the
    curvature there. Both stay at the site.
    """

    def _evaluate(self, prior: SiteFit, values: Values, X: Matrix) -> SiteFit:
        study, X, theta = self.study, np.asarray(X), prior.theta_hat
        if study.treatment:
            too_steep = Weights(study, values).too_steep
        else:
            point = _evaluation_point(study, prior.site, values, X)
            too_steep = point is None
            theta = theta if point is None else point  # harmless sums, which the verdict voids
        curvature = study.model.likelihood_of_any_rows(values, X).derivatives(theta)[2]
        A = np.diag(np.abs(np.diag(curvature))) + prior.Lambda
        notes = (*prior.notes, _TOO_STEEP) if too_steep else prior.notes
        sums = verdict(too_steep) | own_robust_variances(study, values, X, theta)
        return replace(prior, theta_hat=theta, A_hat=A, notes=notes, sums=sums)


@np.errstate(all="ignore")
def _evaluation_point(study: Study, site: str, values: Values, X: Array) -> Array | None:
    """The anchor with the site's own terms fitted beside it, or None if it is too steep."""
    model, theta, own = study.model, anchor_at(study, site), study.own
    spread = np.ptp(model.observations(values, X).predictor(theta))
    if not model.family.steepness * spread <= WIDEST_SPREAD:
        return None
    likelihood = counted_likelihood(study, values, X)
    if own.any():
        own_terms = Along(likelihood, theta, np.eye(len(own))[:, own], np.zeros(own.sum()))
        try:
            theta[own] = fit_map(own_terms, part(study.combined_prior, own, own))[0]
        except FitError:
            return None
    weights = likelihood.scores(theta).weights
    heaviest = weights.max()
    in_range = np.abs(residuals(model, values, X, theta)).max() <= _LARGEST_RESIDUAL
    in_range &= weights.sum() <= _LARGEST_TOTAL
    finite = all(np.isfinite(each).all() for each in likelihood.derivatives(theta))
    return theta if in_range and finite and not 0 < heaviest < _SMALLEST_WEIGHT else None

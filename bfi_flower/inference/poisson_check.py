"""Do counts vary as a Poisson model says? For those who see the rows."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.meat import leverages
from bfi_flower.models.linalg import Array, damped, inverse
from bfi_flower.models.poisson import Poisson
from bfi_flower.models.solver import fit_map

_CLEAR_Z = 4.0  # far out, as the statistic has a long right tail where counts are few
_CLEAR_RATIO = 1.2  # of the variances: errors are then a tenth off, and coverage under 93%
_LEAST_RATIO = 0.01


def failed_dispersion(sites: Sequence[Poisson], Lambda: Array) -> float | None:
    """The variance over the mean if it is clearly not 1, and otherwise None.

    Each of `sites` is fitted by itself, so that no difference between sites counts. The test is
    that of Dean and Lawless, for either direction:
    z = Σ [(y - μ)² - y + hμ] / √(2 Σ μ²).
    """
    fitted = [np.empty((3, 0))]
    for site in sites:
        with suppress(FitError, np.linalg.LinAlgError):  # the study itself reports such a site
            fitted.append(_fitted(site, Lambda))
    y, mu, h = np.hstack(fitted)
    df, squares = (1 - h).sum(), (y - mu) ** 2
    if df < 1 or not y.any():
        return None
    excess = (squares - y + h * mu).sum()
    ratio = 1 + excess / max((1 - h) @ mu, 1e-300)
    if abs(excess) < _CLEAR_Z * np.sqrt(2 * mu @ mu) or 1 / _CLEAR_RATIO < ratio < _CLEAR_RATIO:
        return None
    return max(float(ratio), _LEAST_RATIO)


def _fitted(site: Poisson, Lambda: Array) -> Array:
    """The counts, their means and their leverages."""
    theta, A = fit_map(site, Lambda)
    mu = np.exp(site.predictor(theta))
    return np.array([site.y, mu, leverages(np.asarray(site.X), mu, inverse(damped(A, 1e-12)))])

"""Do counts vary as a Poisson model says? For those who see the rows."""

from collections.abc import Sequence

import numpy as np

from bfi_flower.inference.meat import leverages
from bfi_flower.models.linalg import Array, damped, inverse
from bfi_flower.models.poisson import Poisson
from bfi_flower.models.solver import fit_map

_CLEAR_Z = 4.0  # far out, as the statistic has a long right tail where counts are few
_CLEAR_RATIO = 1.2  # of the variances: errors are then a tenth off, and coverage under 93%


def failed_dispersion(sites: Sequence[Poisson], Lambda: Array) -> float | None:
    """Pearson's χ²/df if the variance is clearly not the mean, and otherwise None.

    Each of `sites` is fitted by itself, so give one site, or all rows as one, or all sites where
    their terms differ. The test is that of Dean and Lawless (1989), for either direction:
    z = Σ [(y - μ)² - y + hμ] / √(2 Σ μ²).
    """
    y, mu, h = np.hstack([_fitted(site, Lambda) for site in sites])
    df, squares = (1 - h).sum(), (y - mu) ** 2
    if df < 1 or not y.any():
        return None
    excess = (squares - y + h * mu).sum()
    ratio = 1 + excess / ((1 - h) @ mu)
    if abs(excess) < _CLEAR_Z * np.sqrt(2 * mu @ mu) or 1 / _CLEAR_RATIO < ratio < _CLEAR_RATIO:
        return None
    return float((squares / np.where(mu > 0, mu, np.inf)).sum() / df)


def _fitted(site: Poisson, Lambda: Array) -> Array:
    """The counts, their means and their leverages."""
    theta, A = fit_map(site, Lambda)
    mu = np.exp(site.predictor(theta))
    return np.array([site.y, mu, leverages(site.X, mu, inverse(damped(A, 1e-12)))])

"""The numbers of a cloud's points: shifted lognormals, given each point's levels."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, ndtri

from bfi_flower.models.linalg import Array

_NARROWEST = 0.3  # of the usual spread, for a level whose mean lies at the lognormal's bound


@dataclass
class Numbers:
    """A site's moments of its numeric columns, and of the indicators of its levels."""

    mean: Array
    cov: Array
    skewness: Array
    with_levels: Array  # the covariance of the indicators (rows) with the numbers
    of_levels: Array  # the covariance of the indicators

    def draw(self, indicators: Array, fewest: Array, uniform: Array) -> tuple[Array, Array]:
        """A row of numbers for each point, and its weight.

        `indicators` are the points' own less their means at the site, and `fewest` is the number
        of patients in each point's rarest level.
        """
        slopes = np.linalg.pinv(self.of_levels, rtol=1e-10, hermitian=True) @ self.with_levels
        shift = indicators @ slopes
        cv = 2 * np.sinh(np.arcsinh(self.skewness / 2) / 3)  # solves skewness = cv³ + 3 cv
        noise, weights = _noise(self.cov - self.with_levels.T @ slopes, cv, uniform)
        # A level with another mean stretches a skewed column from its bound, sd / cv below the
        # mean. To shift it whole would move the bound, near which most patients lie.
        noise *= np.maximum(1 + cv * shift / _safe(np.sqrt(np.diag(self.cov))), _NARROWEST)
        noise *= np.sqrt(1 - 1 / np.maximum(fewest, 1))[:, None]  # a lone patient is the mean
        return self.mean + shift + noise, weights


def _noise(cov: Array, cv: Array, uniform: Array) -> tuple[Array, Array]:
    """Points with mean zero and about this covariance, and weights that undo their wider tails.

    Each column is (exp(g z) - 1) / g, a lognormal with the coefficient of variation `cv`.
    """
    width = 1 + min(0.3, 0.55 / np.sqrt(max(len(cv), 1)))
    z = ndtri(np.clip(uniform, 1e-9, 1 - 1e-9)) * width
    weights = np.exp(-(z**2).sum(axis=1) * (1 - width**-2) / 2)
    weights /= weights.sum()
    sd = np.sqrt(np.maximum(np.diag(cov), 0))
    eigenvalues, vectors = np.linalg.eigh(np.clip(cov / np.outer(_safe(sd), _safe(sd)), -1, 1))
    z = z @ ((vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T)
    z *= exprel(np.sign(cv) * np.sqrt(np.log1p(cv**2)) * z)
    z -= weights @ z
    return z * (sd / _safe(np.sqrt(weights @ z**2))), weights


def _safe(divisor: Array) -> Array:
    return np.where(divisor > 0, divisor, 1.0)

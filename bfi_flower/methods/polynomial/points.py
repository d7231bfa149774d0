"""The points at which a site looks at its surface, in units of its belief."""

from functools import lru_cache

import numpy as np
from scipy.special import chdtri, ndtri

from bfi_flower.models.linalg import Array


@lru_cache(maxsize=32)
def cloud(d: int, count: int) -> Array:
    """Evenly spread normal points in opposite pairs, whose covariance is exactly I."""
    from scipy.stats import qmc  # slow to import, and needed by this method alone

    pairs = max(count // 2, 2 * d)
    sobol = qmc.Sobol(d, seed=0).random_base2(int(np.ceil(np.log2(pairs))))
    return _paired(ndtri(sobol[:pairs]))


@lru_cache(maxsize=4)
def axes(d: int, count: int) -> Array:
    """As `cloud`, but on the axes of random rotations, which needs no slow import.

    It serves a large site, whose belief is so narrow that the choice of points hardly matters.
    """
    pairs = max(count // 2, d + 1)
    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(pairs // d + 1, d, d))).Q
    lengths = np.sqrt(chdtri(d, (np.arange(pairs) + 0.5) / pairs))
    return _paired(rotations.reshape(-1, d)[:pairs] * lengths[:, None])


def _paired(z: Array) -> Array:
    z = z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z))).T
    return np.vstack([z, -z])

"""The points at which a site looks at its surface, in units of its belief."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from bfi_flower.models.linalg import Array


@lru_cache(maxsize=32)
def cloud(d: int, count: int) -> Array:
    """Evenly spread normal points in opposite pairs, whose covariance is exactly I."""
    from scipy.stats import qmc  # slow to import, and needed by this method alone

    pairs = max(count // 2, 2 * d)
    sobol = qmc.Sobol(d, seed=0).random_base2(int(np.ceil(np.log2(pairs))))
    z = ndtri(sobol[:pairs])
    z = z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / pairs)).T
    return np.vstack([z, -z])

"""The polynomial that is nearest to a surface, on average under a belief.

A Taylor series errs the same way at every small site. This errs evenly both ways, so that the
errors cancel in the sum.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.refinement.polynomial.belief import Belief
from bfi_flower.refinement.polynomial.points import cloud
from bfi_flower.refinement.polynomial.surfaces import Surface
from bfi_flower.refinement.polynomial.tensor import evaluate, from_powers, substituted, symmetric

_FLAT = 1e-9  # a slope below this share of the steepest is rounding error


@lru_cache(maxsize=8)
def _design(d: int, count: int, quartic: bool) -> tuple[Array, Array]:
    """The points z, and the matrix that regresses on 1, z and, if `quartic`, the products zz'."""
    z = cloud(d, count)
    i, j = np.triu_indices(d if quartic else 0)
    return z, np.linalg.pinv(np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]]))


def project(surface: Surface, belief: Belief, degrees: Sequence[int], count: int) -> list[Array]:
    """A tensor for each degree, in powers of θ.

    Least squares of the Hessians on z and zz' give the third and fourth derivatives. The lower
    ones then make the mean error of Hessian, gradient and value zero.
    """
    d, root = len(belief.mean), belief.root
    z, regression = _design(d, count, 4 in degrees)
    values, gradients, H = surface(belief.mean + z @ root.T)
    gradients, H = gradients @ root, root.T @ H @ root
    slopes = (regression @ H.reshape(len(z), -1)).reshape(-1, d, d)

    # Where the rows say nothing, the belief is arbitrary, and the pooled estimate may lie far
    # outside it. So the polynomial must be exactly flat there, not flat but for noise.
    _, steepness, directions = np.linalg.svd(gradients, full_matrices=False)
    seen = directions[steepness > _FLAT * steepness[0]]
    to_z = seen.T @ seen @ np.linalg.inv(root)

    tensors = []
    for degree in degrees:
        powers = [np.zeros((d,) * j) for j in range(degree + 1)]
        powers[3] = slopes[1 : d + 1] / 6
        if degree == 4:
            powers[4][np.triu_indices(d)] = slopes[d + 1 :] / 12
        high = symmetric(substituted(from_powers(powers), np.zeros(d), seen.T @ seen))
        value, gradient, curvature = (
            (exact - fitted).mean(axis=0)
            for exact, fitted in zip((values, gradients, H), evaluate(high, z), strict=True)
        )
        low = [value - np.trace(curvature) / 2, gradient, curvature / 2]
        whole = high + from_powers([*low, *(0 * power for power in powers[3:])])
        tensors.append(substituted(whole, -to_z @ belief.mean, to_z))
    return tensors

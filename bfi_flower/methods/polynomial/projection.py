"""The polynomial that is nearest to a surface, on average under a belief.

A Taylor series errs the same way at every small site. This errs evenly both ways, so that the
errors cancel in the sum.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from bfi_flower.methods.polynomial.belief import Belief
from bfi_flower.methods.polynomial.points import axes, cloud
from bfi_flower.methods.polynomial.tensor import (
    Stack,
    evaluate,
    from_powers,
    substituted,
    symmetric,
)
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Surface
from bfi_flower.models.surfaces import Averaging

_FLAT = 1e-9  # a slope below this share of the steepest is rounding error


def project(
    surface: Surface,
    belief: Belief,
    degrees: Sequence[int],
    count: int,
    rough: tuple[Surface, int] | None = None,
    is_large: bool = False,
) -> dict[int, Array]:
    """A tensor for each degree from 2 to 4, in powers of θ, from the surface at `count` points.

    Least squares of the Hessians on z and zz' give the third and fourth derivatives. The lower
    ones then make the mean error of Hessian, gradient and value zero. The fourth derivatives need
    the most points and matter least, so they can come from a `rough` surface and its own count.
    At a site that `is_large` they must, and a surface may then work out the means by itself.
    """
    d, points = len(belief.mean), axes if is_large else cloud
    z = points(d, count)
    if is_large and isinstance(surface, Averaging):
        exact = _with_these_means(*surface.averaged(belief.mean, belief.root), z)
    else:
        exact = _in_z(surface, belief, z)
    powers = [np.zeros((d,) * j) for j in range(max(degrees) + 1)]
    if max(degrees) > 2:
        powers[3] = np.tensordot(z.T, exact[2], 1) / (6 * len(z))  # the z are orthonormal
    if 4 in degrees:
        hessians = _in_z(rough[0], belief, points(d, rough[1]))[2] if rough else exact[2]
        regression = _on_products(points, d, rough[1] if rough else count)
        powers[4][np.triu_indices(d)] = np.tensordot(regression, hessians, 1) / 12

    # Where the rows say nothing, the belief is arbitrary, and the pooled estimate may lie far
    # outside it. So the polynomial must be exactly flat there, not flat but for noise.
    _, steepness, directions = np.linalg.svd(exact[1], full_matrices=False)
    seen = directions[steepness > _FLAT * steepness[0]]
    onto_seen = seen.T @ seen
    to_z = onto_seen @ np.linalg.inv(belief.root)

    tensors = {}
    for degree in degrees:
        kept = powers[: degree + 1]
        high = symmetric(substituted(from_powers(kept), np.zeros(d), onto_seen))
        value, gradient, curvature = (
            (true - fitted).mean(axis=0)
            for true, fitted in zip(exact, evaluate(high, z), strict=True)
        )
        low = [value - np.trace(curvature) / 2, gradient, curvature / 2]
        whole = high + from_powers([*low, *map(np.zeros_like, kept[3:])])
        tensors[degree] = substituted(whole, -to_z @ belief.mean, to_z)
    return tensors


def _in_z(surface: Surface, belief: Belief, z: Array) -> Stack:
    values, gradients, H = surface(belief.mean + z @ belief.root.T)
    return values, gradients @ belief.root, belief.root.T @ H @ belief.root


def _with_these_means(value: Array, gradient: Array, H: Array, third: Array, z: Array) -> Stack:
    """Derivatives at the points z that have these means, and these slopes on z."""
    return np.full(len(z), value), gradient + z @ H, H + np.tensordot(z, third, 1)


@lru_cache(maxsize=8)
def _on_products(points: Callable[[int, int], Array], d: int, count: int) -> Array:
    """The matrix that gives the slopes on the products zz'. Opposite points leave z out of it."""
    z = points(d, count)
    i, j = np.triu_indices(d)
    return np.linalg.pinv(np.column_stack([np.ones(len(z)), z[:, i] * z[:, j]]))[1:]

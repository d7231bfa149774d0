"""Linear algebra on positive definite matrices, whose rows may differ hugely in scale."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from bfi_flower.models.row_sums import row_blocks

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


def gram(X: Array, weights: Array) -> Array:
    """X' diag(weights) X for weights >= 0, as a symmetric product, a block of rows at a time."""
    total = np.zeros((X.shape[1], X.shape[1]))
    for rows in row_blocks(*X.shape):
        scaled = X[rows] * np.sqrt(weights[rows])[:, None]
        total += scaled.T @ scaled
    return total


def diagonal(A: Array) -> Array:
    """The diagonal of a matrix, or of each in a stack."""
    return A.diagonal(0, -2, -1)


def damped(A: Array, damping: float) -> Array:
    """A with its diagonal raised in proportion to itself, which no change of units affects."""
    if not damping:
        return A
    raised, d = np.array(A, dtype=float, order="C"), A.shape[-1]
    raised.reshape(*A.shape[:-2], d * d)[..., :: d + 1] += damping * np.abs(diagonal(A))
    return raised


def solve(A: Array, b: Array) -> Array:
    """A⁻¹b. Raises LinAlgError unless A is positive definite."""
    _, x, failed = dposv(A, b)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    return x


def inverse(A: Array) -> Array:
    """The inverse of a matrix, or of each in a stack. Raises like `solve`."""
    if not (diagonal(A) > 0).all():
        raise np.linalg.LinAlgError("not positive definite")
    scale = diagonal(A) ** -0.5
    unit = A * scale[..., :, None] * scale[..., None, :]
    root = _inverse_root(unit) * scale[..., None, :]
    return root.mT @ root


def _inverse_root(A: Array) -> Array:
    """L⁻¹, where A = LL'. For one small matrix, NumPy's wrappers would take most of the time."""
    if A.ndim > 2 or not A.size:
        return np.linalg.inv(np.linalg.cholesky(A))
    L, failed = dpotrf(A, lower=True)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    return dtrtri(L, lower=True)[0]


def is_positive_definite(A: Array) -> bool:
    """Whether A is finite, symmetric to rounding, and has a finite inverse."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(diagonal(A)))
        if not (np.abs(A - A.T) <= 1e-8 * np.outer(scale, scale)).all():
            return False
        try:
            return bool(np.isfinite(inverse(A)).all())
        except np.linalg.LinAlgError:
            return False


def apply(A: Array, x: Array) -> Array:
    """Each matrix of a stack times its own vector."""
    return (A @ x[..., None])[..., 0]

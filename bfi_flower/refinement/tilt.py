"""Maximum-entropy weights under which a cloud of points has given sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bfi_flower.errors import FitError
from bfi_flower.models.linalg import Array, damped, gram, solve
from bfi_flower.models.solver import minimise

_MOST_DENSE_UNKNOWNS = 450  # past this, products with the Hessian are cheaper than the Hessian
# The ridge keeps the multipliers finite where no weights can meet the targets, as at a site with
# a handful of patients. A smaller one matches better, but takes more steps to solve.
_DENSE_RIDGE, _MATRIX_FREE_RIDGE = 1e-3, 1e-2


@dataclass
class Constraints:
    """Σ w v v' = S for each pair (v, S) of `squares`, and Σ w u = t for the pair `linear`."""

    squares: Sequence[tuple[np.ndarray, Array]]
    linear: tuple[np.ndarray, Array]

    def __post_init__(self) -> None:
        self._upper = [np.triu_indices(v.shape[1]) for v, _ in self.squares]
        # Off the diagonal an entry counts twice, so that a length is a Frobenius norm.
        self._factor = [np.where(i == j, 1.0, np.sqrt(2)) for i, j in self._upper]
        self._ends = np.cumsum([len(factor) for factor in self._factor])
        self.target = self._packed([S for _, S in self.squares], self.linear[1])

    def _packed(self, matrices: Sequence[Array], vector: Array) -> Array:
        triangles = zip(matrices, self._upper, self._factor, strict=True)
        return np.concatenate([*(S[upper] * factor for S, upper, factor in triangles), vector])

    def single(self, points: np.ndarray) -> "Constraints":
        """On some of the points and in single precision, which is enough to find a direction."""
        *squares, linear = (
            (np.asfortranarray(v[points], np.float32), S) for v, S in (*self.squares, self.linear)
        )
        return Constraints(squares, linear)

    def features(self) -> Array:
        """One column for each entry of `target`."""
        rows = []
        for (v, _), (i, j), factor in zip(self.squares, self._upper, self._factor, strict=True):
            columns = np.ascontiguousarray(v.T)
            rows.append(columns[i] * columns[j] * factor[:, None])
        return np.vstack([*rows, self.linear[0].T]).T

    def sums(self, weights: Array) -> Array:
        """features()' weights, without forming the features."""
        grams = [(v * weights[:, None]).T @ v for v, _ in self.squares]
        return self._packed(grams, weights @ self.linear[0])

    def exponent(self, multipliers: Array) -> Array:
        """features() multipliers, without forming the features."""
        *triangles, last = np.split(multipliers, self._ends)
        total = self.linear[0] @ last.astype(self.linear[0].dtype)
        for (v, _), upper, factor, entries in zip(
            self.squares, self._upper, self._factor, triangles, strict=True
        ):
            T = np.zeros((v.shape[1], v.shape[1]), v.dtype)
            T[upper] = entries * factor
            total += np.einsum("ji,ji->i", T @ v.T, v.T)
        return total


def tilt(base: Array, constraints: Constraints) -> tuple[Array, Array]:
    """The weights w = base exp(f'm), and by how much they miss each target t.

    m minimises the convex dual Σ w - t'm + ½ ridge m'm.
    """
    target = constraints.target
    size = len(target)
    F = constraints.features() if size <= _MOST_DENSE_UNKNOWNS else None
    exponent = constraints.exponent if F is None else F.__matmul__
    sums = constraints.sums if F is None else F.__rmatmul__

    def objective(ridge: float, m: Array) -> tuple[float, Array, Array]:
        w = base * np.exp(exponent(m))
        w[w < 1e-30] = 0.0  # subnormal numbers are very slow
        return float(w.sum() - target @ m + ridge * m @ m / 2), sums(w) - target + ridge * m, w

    def direction(ridge: float, w: Array, gradient: Array, damping: float) -> Array:
        if F is not None:
            return solve(damped(gram(F, w) + ridge * np.eye(size), damping), gradient)
        rough, weights = constraints.single(w > 0), w[w > 0].astype(np.float32)
        H = LinearOperator(
            (size, size), lambda m: rough.sums(weights * rough.exponent(m)) + ridge * m, dtype=float
        )
        return cg(H, gradient, rtol=0.2, maxiter=100)[0]

    def weights_for(ridge: float) -> Array:
        steps = partial(objective, ridge), partial(direction, ridge)
        return minimise(*steps, np.zeros(size), tolerance=1e-3 * ridge, most_steps=80)[1]

    ridge = _MATRIX_FREE_RIDGE if F is None else _DENSE_RIDGE
    try:
        w = weights_for(ridge)
    except FitError:
        w = weights_for(10 * ridge)
    return w, sums(w) - target

"""Maximum-entropy weights under which a cloud of points has given sums."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bfi_flower.models.linalg import Array, damped, gram, solve
from bfi_flower.models.solver import minimise

_MOST_DENSE_UNKNOWNS = 450  # past this, products with the Hessian are cheaper than the Hessian


@dataclass
class Constraints:
    """Σ w v v' = S for each pair (v, S) of `squares`, and Σ w u = t for the pair `linear`."""

    squares: Sequence[tuple[Array, Array]]
    linear: tuple[Array, Array]

    def __post_init__(self) -> None:
        self._upper = [np.triu_indices(v.shape[1]) for v, _ in self.squares]
        # Off the diagonal an entry counts twice, so that a length is a Frobenius norm.
        self._factor = [np.where(i == j, 1.0, np.sqrt(2)) for i, j in self._upper]
        self._ends = np.cumsum([len(factor) for factor in self._factor])
        self.target = self._packed([S for _, S in self.squares], self.linear[1])

    def _packed(self, matrices: Sequence[Array], vector: Array) -> Array:
        triangles = zip(matrices, self._upper, self._factor, strict=True)
        return np.concatenate([*(S[upper] * factor for S, upper, factor in triangles), vector])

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
        total = self.linear[0] @ last
        for (v, _), upper, factor, entries in zip(
            self.squares, self._upper, self._factor, triangles, strict=True
        ):
            T = np.zeros((v.shape[1], v.shape[1]))
            T[upper] = entries * factor
            total += np.einsum("ij,ij->i", v @ T, v)
        return total


def tilt(base: Array, constraints: Constraints, ridge: float) -> tuple[Array, Array]:
    """The weights w = base exp(f'm), and by how much they miss each target t.

    m minimises the convex dual Σ w - t'm + ½ ridge m'm. The ridge keeps m finite where no
    weights can meet the targets, as at a site with a handful of patients.
    """
    target = constraints.target
    size = len(target)
    F = constraints.features() if size <= _MOST_DENSE_UNKNOWNS else None
    exponent = constraints.exponent if F is None else F.__matmul__
    sums = constraints.sums if F is None else F.__rmatmul__

    def objective(m: Array) -> tuple[float, Array, Array]:
        w = base * np.exp(exponent(m))
        return w.sum() - target @ m + ridge * (m @ m) / 2, sums(w) - target + ridge * m, w

    def direction(w: Array, gradient: Array, damping: float) -> Array:
        if F is not None:
            return solve(damped(gram(F, w) + ridge * np.eye(size), damping), gradient)
        H = LinearOperator((size, size), lambda m: sums(w * exponent(m)) + ridge * m, dtype=float)
        return cg(H, gradient, rtol=0.1, maxiter=60)[0]

    _, w = minimise(objective, direction, np.zeros(size), tolerance=1e-4, most_steps=100)
    return w, sums(w) - target

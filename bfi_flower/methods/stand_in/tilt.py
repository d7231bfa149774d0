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
_DENSE_RIDGE = 1e-3


@dataclass
class Constraints:
    """Σ w v v' = S for each pair (v, S) of `squares`, and Σ w u = t for the pair `linear`.

    v and u have a column for each point, which is the quicker way round for their products.
    """

    squares: Sequence[tuple[np.ndarray, Array]]
    linear: tuple[np.ndarray, Array]

    def __post_init__(self) -> None:
        self._upper = i, j = np.triu_indices(len(self.squares[0][0]))
        # Off the diagonal an entry counts twice, so that a length is a Frobenius norm.
        self._factor = np.where(i == j, 1.0, np.sqrt(2))
        self._ends = len(i) * np.arange(1, len(self.squares) + 1)
        self.target = self._packed([S for _, S in self.squares], self.linear[1])

    def _packed(self, matrices: Sequence[Array], vector: Array) -> Array:
        return np.concatenate([*(S[self._upper] * self._factor for S in matrices), vector])

    def single(self) -> "Constraints":
        """In single precision, which is enough to find a direction."""
        *squares, linear = ((v.astype(np.float32), S) for v, S in (*self.squares, self.linear))
        return Constraints(squares, linear)

    def features(self) -> Array:
        """A row for each point, and a column for each entry of `target`."""
        i, j = self._upper
        rows = [v[i] * v[j] * self._factor[:, None] for v, _ in self.squares]
        return np.vstack([*rows, self.linear[0]]).T

    def sums(self, weights: np.ndarray) -> Array:
        """features()' weights, without forming the features."""
        grams = [(v * weights) @ v.T for v, _ in self.squares]
        return self._packed(grams, self.linear[0] @ weights)

    def exponent(self, multipliers: Array) -> Array:
        """features() multipliers, without forming the features."""
        *triangles, last = np.split(multipliers, self._ends)
        total = last.astype(self.linear[0].dtype) @ self.linear[0]
        for (v, _), entries in zip(self.squares, triangles, strict=True):
            T = np.zeros((len(v), len(v)), v.dtype)
            T[self._upper] = entries * self._factor
            total += np.einsum("ji,ji->i", T @ v, v)
        return total


def tilt(base: Array, constraints: Constraints, n: int) -> tuple[Array, Array]:
    """The weights w = base exp(f'm), and by how much they miss each target t, a mean of n rows.

    m minimises the convex dual Σ w - t'm + ½ ridge m'm.
    """
    target = constraints.target
    sums: _Dense | _MatrixFree
    if len(target) <= _MOST_DENSE_UNKNOWNS:
        sums = _Dense(constraints)
        base = sums.with_light_tails(base, n)
    else:
        sums = _MatrixFree(constraints, n)

    def objective(ridge: float, m: Array) -> tuple[float, Array, Array]:
        w = base * np.exp(sums.exponent(m))
        w[w < 1e-30] = 0.0  # subnormal numbers are very slow
        value = float(w.sum() - target @ m + ridge * m @ m / 2)
        return value, sums.under(w) - target + ridge * m, w

    def weights_for(ridge: float) -> Array:
        steps = partial(objective, ridge), partial(sums.direction, ridge)
        return minimise(*steps, np.zeros(len(target)), tolerance=3e-3 * ridge, most_steps=80)[1]

    try:
        w = weights_for(sums.ridge)
    except FitError:
        w = weights_for(10 * sums.ridge)
    return w, sums.under(w) - target


class _Dense:
    """Newton's steps from the Hessian itself."""

    def __init__(self, constraints: Constraints) -> None:
        self.ridge, self._F = _DENSE_RIDGE, constraints.features()
        self.exponent, self.under = self._F.__matmul__, self._F.__rmatmul__

    def _hessian(self, ridge: float, w: Array) -> Array:
        return gram(self._F, w) + ridge * np.eye(self._F.shape[1])

    def direction(self, ridge: float, w: Array, gradient: Array, damping: float) -> Array:
        return solve(damped(self._hessian(ridge, w), damping), gradient)

    def with_light_tails(self, base: Array, n: int) -> Array:
        """Less weight on a point that would make up much of some sum if it were one of n rows.

        Maximum entropy is the limit for many rows. Given the sums of only n, a row is less likely
        by about exp(-h / 2), h its leverage among the features. Without that factor all clouds
        have too heavy tails, and the error adds up over sites. A power takes the exponential's
        place, because the features are far from normal; its constants come from simulations.
        """
        root = np.linalg.cholesky(self._hessian(self.ridge, base))
        whitened = self._F @ np.linalg.inv(root).T
        leverage = np.einsum("ij,ij->i", whitened, whitened) / n
        weights = base / (1 + 3 * leverage / 8) ** 4
        return weights / weights.sum()


class _MatrixFree:
    """Rough Newton's steps, by conjugate gradients in single precision."""

    def __init__(self, constraints: Constraints, n: int) -> None:
        # With more sums than rows, a close match takes most of the time and gains no accuracy.
        self.ridge = float(np.clip(15 / n, 0.01, 0.05))
        self._rough = constraints.single()
        self.exponent, self.under = constraints.exponent, constraints.sums

    def direction(self, ridge: float, w: Array, gradient: Array, damping: float) -> Array:
        rough, shape = self._rough, (len(gradient), len(gradient))
        weights = np.where(w > 1e-15, w, 0).astype(np.float32)

        def product(m: Array) -> Array:
            return rough.sums(weights * rough.exponent(m)) + ridge * m

        H = LinearOperator(shape, product, dtype=float)
        return cg(H, gradient, rtol=0.3, maxiter=100)[0]

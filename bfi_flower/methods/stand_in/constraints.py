"""The sums that a weighted cloud must have, as one linear map of its weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bfi_flower.models.linalg import Array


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

"""A hazard exp(a_k) on each piece (c_{k-1}, c_k]. With no cut points it is the exponential."""

from collections.abc import Sequence

import numpy as np

from bfi_flower.models.hazard import Baseline
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Derivatives


class Piecewise(Baseline):
    def __init__(self, cuts: Sequence[float] = ()) -> None:
        self.cuts = np.array(cuts, dtype=float)
        pieces = tuple(f"log_rate[{k}]" for k in range(1, len(cuts) + 2))
        self.terms = pieces if len(cuts) else ("log_rate",)

    def counts(self, t: Array) -> Array:
        """How many of the times fall in each piece."""
        return np.bincount(np.searchsorted(self.cuts, t), minlength=len(self.terms)).astype(float)

    def cumulative(self, omega: Array, t: Array, weights: Array) -> tuple[Array, Array, Array]:
        edges = np.concatenate([[0.0], self.cuts, [np.inf]])
        by_piece = np.clip(t[:, None] - edges[:-1], 0, np.diff(edges)) * np.exp(omega)
        return by_piece.sum(axis=1), by_piece, np.diag(weights @ by_piece)

    def log_hazard(self, omega: Array, t: Array) -> Derivatives:
        counts = self.counts(t)
        return float(counts @ omega), counts, np.zeros((len(omega), len(omega)))

    def log_hazard_gradients(self, omega: Array, t: Array) -> Array:
        return np.eye(len(omega))[np.searchsorted(self.cuts, t)]

    def start(self, log_rate: float, longest: float) -> Array:
        return np.full(len(self.terms), log_rate)

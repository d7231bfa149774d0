"""A hazard exp(a_k) on each piece (c_{k-1}, c_k]."""

import numpy as np

from bfi_flower.families.hazard import ParametricHazard
from bfi_flower.families.inputs import Settings
from bfi_flower.families.likelihoods.log_linear import LogLinear
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Derivatives


class Piecewise(ParametricHazard):
    name, title = "piecewise", "a piecewise exponential model"
    setting: str | None = "cuts"
    needs: str | None = "cuts = [1, 2]"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.cuts = np.divide(settings.cuts or (), settings.unit)
        self.pieces = len(self.cuts) + 1
        numbered = tuple(f"log_rate[{k + 1}]" for k in range(self.pieces))
        self.terms = numbered if settings.cuts else ("log_rate",)

    def describe(self, formula: str, *details: str) -> str:
        cuts = ", ".join(f"{cut:g}" for cut in self.settings.cuts or ())
        return super().describe(formula, *([f"cut at {cuts}"] if cuts else []), *details)

    def piece_of(self, stop: Array) -> np.ndarray:
        return np.searchsorted(self.cuts, stop)

    def cumulative(self, omega: Array, t: Array, weights: Array) -> tuple[Array, Array, Array]:
        edges = np.concatenate([[0.0], self.cuts, [np.inf]])
        by_piece = np.clip(t[:, None] - edges[:-1], 0, np.diff(edges)) * np.exp(omega)
        return by_piece.sum(axis=1), by_piece, np.diag(weights @ by_piece)

    def log_hazard(self, omega: Array, t: Array, weights: Array) -> Derivatives:
        counts = np.bincount(self.piece_of(t), weights, self.pieces).astype(float)
        return float(counts @ omega), counts, np.zeros((len(omega), len(omega)))

    def log_hazard_gradients(self, omega: Array, t: Array) -> Array:
        return np.eye(len(omega))[self.piece_of(t)]

    def start(self, log_rate: float, longest: float) -> Array:
        return np.full(len(self.terms), log_rate)

    def log_linear(self, entry: Array, stop: Array, died: Array) -> LogLinear:
        constant = np.zeros(self.pieces)
        spent = self.cumulative(constant, stop, stop)[1] - self.cumulative(constant, entry, stop)[1]
        each = (np.broadcast_to(piece, spent.shape) for piece in np.eye(self.pieces))
        counts = self.log_hazard(constant, died, np.ones(len(died)))[1]
        return LogLinear(list(zip(spent.T, each, strict=True)), counts, constant)

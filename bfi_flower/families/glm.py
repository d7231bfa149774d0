"""What the generalised linear models share: a row's likelihood depends only on its η and y."""

from abc import abstractmethod

import numpy as np

from bfi_flower.families.base import Family, RowWeights
from bfi_flower.families.inputs import Observations
from bfi_flower.families.likelihoods.glm import CanonicalLikelihood, GLMLikelihood
from bfi_flower.families.meat import Meat, trust
from bfi_flower.families.working_prior import LEVEL, Problem
from bfi_flower.models.linalg import Array, gram
from bfi_flower.models.row_sums import row_blocks


class GLM(Family):
    """A generalised linear model with any link. A subclass gives `mean`, `link` and `loss`."""

    @abstractmethod
    def loss(self, eta: Array, y: Array) -> tuple[Array, Array, Array]:
        """Returns each row's -log L, with its first and second derivative in η.

        It must be convex in η. It must also be linear in y, which can be the mean of a cell.
        """

    @abstractmethod
    def mean(self, eta: Array) -> Array: ...

    @abstractmethod
    def link(self, mean: Array) -> tuple[Array, Array]: ...

    def null_predictor(self, y: Array, offset: Array | None) -> float:
        """Returns about the η that fits all rows without covariates."""
        eta = self.link(np.array((y.sum() + 0.5) / (len(y) + 1)))[0]
        return float(eta - (0.0 if offset is None else offset.mean()))

    def likelihood(self, rows: Observations, weights: Array | None = None) -> GLMLikelihood:
        return GLMLikelihood(self, rows.X, rows.y, rows.offset, weights)

    def adds_up_in_cells(self, has_offset: bool) -> bool:
        return not has_offset

    def adapt_prior(self, problem: Problem, rows: Observations) -> None:
        problem.origin = (
            LEVEL - (0.0 if rows.offset is None else rows.offset.mean())
        ) * problem.level

    def row_weights(self, rows: Observations, theta: Array) -> RowWeights:
        eta = rows.predictor(theta)
        curvature, residuals = np.empty(len(eta)), eta  # in blocks and in place, for large tables
        for block in row_blocks(*rows.X.shape):
            _, slope, curvature[block] = self.loss(eta[block], rows.y[block])
            residuals[block] = -slope
        return RowWeights(curvature, residuals, [])

    def residuals(self, rows: Observations, theta: Array) -> Array:
        return -self.loss(rows.predictor(theta), rows.y)[1]

    def meat(self, rows: Observations, theta: Array, Lambda: Array) -> tuple[Meat, Array]:
        """The overfit takes about as much from the curvature as from the meat, so none is added."""
        H, squares = self.likelihood(rows).derivatives(theta)[2], self.residuals(rows, theta) ** 2
        share = trust(self.informative(len(rows.y), rows.y.sum()), len(H))
        return Meat(share * (gram(np.asarray(rows.X), squares) - H)), squares


class CanonicalGLM(GLM):
    """A generalised linear model with its canonical link, whose loss is b(η) - yη.

    Only then does y enter the likelihood through X'y alone, which the stand-in relies on.
    """

    @abstractmethod
    def cumulant(self, eta: Array) -> tuple[Array, Array, Array]:
        """Returns b(η), the mean b'(η) and the variance b''(η). It must have |b'''| ≤ b''."""

    def loss(self, eta: Array, y: Array) -> tuple[Array, Array, Array]:
        b, mean, variance = self.cumulant(eta)
        return b - y * eta, mean - y, variance

    def likelihood(self, rows: Observations, weights: Array | None = None) -> GLMLikelihood:
        X, y, offset = rows.X, rows.y, rows.offset
        return CanonicalLikelihood(self, X, y, offset, weights, cumulant=self.cumulant)

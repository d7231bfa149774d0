"""Generalised linear models with the canonical link: -log L = Σ w [b(η) - yη], η = x'θ + offset."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.models.linalg import Array, Mask, inverse, row_blocks
from bfi_flower.models.quasi_newton import approach
from bfi_flower.models.solver import Derivatives, Likelihood, fit_map

_SAMPLE_ROWS_PER_TERM = 60
_FEW = 40  # a level or an outcome seen less often in the subsample is taken whole


@dataclass
class GLM(Likelihood):
    X: Array
    y: Array
    offset: Array | None = None
    weights: Array | None = None

    @staticmethod
    @abstractmethod
    def cumulant(eta: Array) -> tuple[Array, Array, Array]:
        """b(η), the mean b'(η) and the variance b''(η)."""

    @abstractmethod
    def null_predictor(self) -> float:
        """About the η that fits all rows without covariates."""

    def derivatives(self, theta: Array, *, curvature: bool = True) -> Derivatives:
        """As `Likelihood.derivatives`; without `curvature` the Hessian is left at zero."""
        d = len(theta)
        value, gradient, hessian = 0.0, np.zeros(d), np.zeros((d, d))
        for rows in row_blocks(*self.X.shape):
            X, y = self.X[rows], self.y[rows]
            eta = X @ theta
            if self.offset is not None:
                eta += self.offset[rows]
            b, mean, variance = self.cumulant(eta)
            loss, residual = b - y * eta, mean - y
            if self.weights is not None:
                w = self.weights[rows]
                loss, residual, variance = w * loss, w * residual, w * variance
            value += loss.sum()
            gradient += residual @ X
            if curvature:
                scaled = X * np.sqrt(variance)[:, None]
                hessian += scaled.T @ scaled
        return value, gradient, hessian

    def start(self, Lambda: Array) -> Array:
        """The null model for few rows. For many, a subsample's fit, improved on all rows.

        Only the speed rests on the subsample: the solver ends with exact Newton steps.
        """
        n, d = self.X.shape
        theta = np.zeros(d)
        if (self.X[:64, 0] == 1).all():
            theta[0] = self.null_predictor()
        size = max(_SAMPLE_ROWS_PER_TERM * d, n // 20, 1000)
        if self.weights is not None or n < 4 * size:
            return theta

        def slope(at: Array) -> tuple[float, Array]:
            value, gradient, _ = self.derivatives(at, curvature=False)
            return value + 0.5 * (at @ Lambda @ at), gradient + Lambda @ at

        try:
            rough, A = fit_map(self._subsample(size), Lambda, tolerance=n / size)
            return approach(slope, rough, inverse(A))
        except (FitError, np.linalg.LinAlgError):
            return theta

    def _subsample(self, size: int) -> Self:
        """A weighted random sample, so that order is of no matter, with all rows of a rare kind."""
        n = len(self.y)
        drawn = np.random.default_rng(0).random(n, dtype=np.float32) < size / n
        probe = np.flatnonzero(drawn)[:: max(1, size // 4000)]
        rare: Mask = np.zeros(n, dtype=bool)
        nonzero = np.append(np.count_nonzero(self.X[probe], 0), np.count_nonzero(self.y[probe]))
        enough = _FEW * len(probe) / size
        for j in np.flatnonzero(np.minimum(nonzero, len(probe) - nonzero) < enough):
            column = self.X[:, j] if j < self.X.shape[1] else self.y
            if j or nonzero[j] < len(probe):  # the intercept has no rare value
                rare |= (column != 0) if nonzero[j] < enough else (column == 0)
        if np.count_nonzero(rare) > 2 * size:
            rare[:] = False
        rows = np.flatnonzero(drawn | rare)
        return replace(
            self,
            X=self.X[rows],
            y=self.y[rows],
            offset=None if self.offset is None else self.offset[rows],
            weights=np.where(rare[rows], 1.0, n / size),
        )

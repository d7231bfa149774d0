"""Generalised linear models with the canonical link: -log L = Σ w [b(η) - yη], η = x'θ + offset."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.models.linalg import Array, Mask, inverse
from bfi_flower.models.quasi_newton import approach
from bfi_flower.models.row_sums import single_threaded_blas, sum_blocks
from bfi_flower.models.solver import TOLERANCE, Derivatives, Likelihood, fit_map

_SAMPLE_ROWS_PER_TERM = 60
_LAST_MOVE = 3e-6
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
        return sum_blocks(partial(self._over, theta, curvature), *self.X.shape)

    @np.errstate(all="ignore")  # a step too far overflows, and the solver then shortens it
    def _over(self, theta: Array, curvature: bool, blocks: Sequence[slice]) -> Derivatives:
        d = len(theta)
        value, gradient, hessian = 0.0, np.zeros(d), np.zeros((d, d))
        scratch = np.empty_like(self.X[blocks[0]]) if curvature and blocks else self.X
        for rows in blocks:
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
                scaled = np.multiply(X, np.sqrt(variance)[:, None], out=scratch[: len(X)])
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

        def posterior(at: Array, curvature: bool = False) -> Derivatives:
            value, gradient, H = self.derivatives(at, curvature=curvature)
            return value + float(at @ Lambda @ at) / 2, gradient + Lambda @ at, H + Lambda

        try:
            with single_threaded_blas():
                sample = self._subsample(size)
                rough, A = fit_map(sample, Lambda, tolerance=d * n / size)
                crude = size < 400 * d  # then one exact Hessian saves more steps than it costs
                value, gradient, H = posterior(rough, curvature=crude)
                cov = inverse(H if crude else A)
                # A step of δ standard errors moves no η, and so no weight in the Hessian, by more
                # than δ √(x'Cx). With many rows the last Hessian can be taken that much sooner.
                reach = np.einsum("ij,ij->i", sample.X @ cov, sample.X).max()
                self.tolerance = float(np.clip(_LAST_MOVE**2 / reach, TOLERANCE, 1e-7))
                return approach(posterior, rough, value, gradient, cov, self.tolerance)
        except (FitError, np.linalg.LinAlgError):
            return theta

    def _subsample(self, size: int) -> Self:
        """A weighted random sample, so that order is of no matter, with all rows of a rare kind."""
        n = len(self.y)
        drawn = np.random.default_rng(0).random(n, dtype=np.float32) < size / n
        probe = np.flatnonzero(drawn)[:: max(1, size // 4000)]
        rare: Mask = np.zeros(n, dtype=bool)
        seen = np.column_stack([self.X[probe], self.y[probe]])
        enough = _FEW * len(probe) / size
        # The first column is skipped where it is the intercept, which has no rare value.
        for usual in (0, 1):
            for j in np.flatnonzero((seen != usual).sum(axis=0) < enough):
                if j or not usual:
                    rare |= (self.X[:, j] if j < self.X.shape[1] else self.y) != usual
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

"""The likelihood of a generalised linear model: -log L = Σ w loss(η, y), η = x'θ + offset."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any, Protocol, Self

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.models.lazy_matrix import LazyMatrix, Matrix, Products, rows_of
from bfi_flower.models.linalg import Array, inverse
from bfi_flower.models.quasi_newton import approach
from bfi_flower.models.row_sums import single_threaded_blas, sum_blocks
from bfi_flower.models.solver import (
    TOLERANCE,
    Derivatives,
    Likelihood,
    Scores,
    Stack,
    Surface,
    fit_map,
)
from bfi_flower.models.subsample import draw
from bfi_flower.models.surfaces import cubes, grams, summed, symmetric_cube
from bfi_flower.models.triangles import square

_SAMPLE_ROWS_PER_TERM = 60
_MOST_STRIDE = 10
_VARIANCE_ERROR = 2e-6  # relative; what the last step may still change
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_WEIGHTS /= _WEIGHTS.sum()


class Loss(Protocol):
    """What this likelihood needs of its family. `families.glm.GLM` describes both methods."""

    def loss(self, eta: Array, y: Array) -> tuple[Array, Array, Array]: ...

    def null_predictor(self, y: Array, offset: Array | None) -> float: ...


@dataclass
class GLMLikelihood(Likelihood):
    """The likelihood of rows under any link."""

    family: Loss
    X: Matrix
    y: Array
    offset: Array | None = None
    weights: Array | None = None

    def derivatives(self, theta: Array, *, curvature: bool = True) -> Derivatives:
        """Returns the value, gradient and Hessian.

        Without `curvature` the Hessian is left at zero, and the rest may have lost some digits.
        That is for steps towards the minimum, and not for the last one.
        """
        return sum_blocks(partial(self._over, theta, curvature), *self.X.shape)

    @np.errstate(all="ignore")  # a step too far overflows, and the solver then shortens it
    def _over(self, theta: Array, curvature: bool, runs: Sequence[slice]) -> Derivatives:
        d = len(theta)
        value, gradient, hessian = 0.0, np.zeros(d), np.zeros((d, d))
        lazy = self.X if isinstance(self.X, LazyMatrix) else None
        for rows in runs:
            if lazy is not None and not curvature:
                products = lazy.rough_products(rows)
            else:
                X = self.X[rows]
                products = Products.of(X)
            eta, y = products.times(theta), self.y[rows]
            if self.offset is not None:
                eta += self.offset[rows]
            loss, slope, second = self.family.loss(eta, y)
            if self.weights is not None:
                w = self.weights[rows]
                loss, slope, second = w * loss, w * slope, w * second
            value += loss.sum()
            gradient += products.sums(slope)
            if curvature:
                root = np.sqrt(second)[:, None]
                scaled = np.multiply(X, root, out=None if lazy is None else X)
                hessian += scaled.T @ scaled
        return value, gradient, hessian

    def scores(self, theta: Array) -> Scores:
        _, slope, second = self.family.loss(self.predictor(theta), self.y)
        w = 1.0 if self.weights is None else self.weights
        return Scores(np.asarray(self.X) * (w * slope)[:, None], w * second)

    def predictor(self, theta: Array) -> Array:
        """Returns each row's linear predictor η."""
        return self.X @ theta + (0.0 if self.offset is None else self.offset)

    def start(self, Lambda: Array) -> Array:
        """Returns the null model, or for many rows a subsample's fit, improved on all rows.

        Only the speed rests on the subsample: the solver ends with exact Newton steps.
        """
        n, d = self.X.shape
        theta = np.zeros(d)
        if (self.X[:64][:, 0] == 1).all():
            theta[0] = self.family.null_predictor(self.y, self.offset)
        stride = min(n // max(_SAMPLE_ROWS_PER_TERM * d, 1000), _MOST_STRIDE)
        if stride < 4:
            return theta
        try:
            with single_threaded_blas():
                warm = self._warm_start(Lambda, stride)
        except (FitError, np.linalg.LinAlgError):
            return theta
        return theta if warm is None else warm

    def _warm_start(self, Lambda: Array, stride: int) -> Array | None:
        def posterior(at: Array, curvature: bool = False) -> Derivatives:
            value, gradient, H = self.derivatives(at, curvature=curvature)
            return value + float(at @ Lambda @ at) / 2, gradient + Lambda @ at, H + Lambda

        n, d = self.X.shape
        sample = self._subsample(stride)
        thinned = 1.0 if self.weights is None else self.weights.max()
        sample.tolerance = d * stride * thinned  # its own sampling error
        rough, A = fit_map(sample, Lambda)
        # After a crude fit, one exact Hessian saves more steps than it costs.
        crude = self.weights is None and n < 400 * d * stride
        value, gradient, H = posterior(rough, curvature=crude)
        cov = inverse(H if crude else A)
        if not 0 <= gradient @ cov @ gradient < n * thinned:  # the sample missed an extreme row
            return None
        if self.weights is not None:  # mostly a subsample itself, for which one step is enough
            return rough - cov @ gradient
        few = sample if crude else sample._subsample(_MOST_STRIDE)
        self.tolerance = few._tolerance(rough, cov)
        return approach(posterior, rough, value, gradient, cov, self.tolerance)

    def _tolerance(self, theta: Array, cov: Array) -> float:
        """How close to the minimum the last Hessian must be taken."""
        return TOLERANCE

    def _subsample(self, stride: int) -> Self:
        rows, weights = draw(self.X, self.y, stride)
        return replace(
            self,
            X=rows_of(self.X, rows),
            y=self.y[rows],
            offset=None if self.offset is None else self.offset[rows],
            weights=weights if self.weights is None else weights * self.weights[rows],
        )


@dataclass(kw_only=True)
class CanonicalLikelihood(GLMLikelihood):
    """The same for a loss b(η) - yη with |b'''| ≤ b'', which allows two shortcuts."""

    cumulant: Callable[[Array], tuple[Array, Array, Array]]  # b, b' and b''

    def _tolerance(self, theta: Array, cov: Array) -> float:
        """With many rows, the last Hessian may be taken further from the minimum.

        A step of δ standard errors changes the variance Cⱼⱼ by a share of at most
        δ √(Σ b''(η) (x'Cⱼ)⁴) / Cⱼⱼ, to first order.
        """
        eta = self.predictor(theta)
        weights = self.cumulant(eta)[2] * (1.0 if self.weights is None else self.weights)
        influence = self.X @ (cov / np.sqrt(np.diag(cov)))
        influence *= influence
        influence *= influence
        worst = np.nan_to_num((weights @ influence).max(), nan=np.inf)
        return float(np.clip(_VARIANCE_ERROR**2 / worst, TOLERANCE, 3e-7))

    def surface(self) -> Surface:
        return super().surface() if self.weights is not None else _CanonicalSurface(self)


class _CanonicalSurface:
    """The surface of rows without weights."""

    def __init__(self, rows: CanonicalLikelihood) -> None:
        self._rows, self._observed = rows, rows.y @ rows.X

    def __call__(self, points: Array) -> Stack:
        n, d = self._rows.X.shape
        values, gradients, triangles = summed(partial(self._over, points), n, max(len(points), d))
        return values - points @ self._observed, gradients - self._observed, square(triangles, d)

    def _over(self, points: Array, runs: Sequence[slice]) -> Stack:
        rows, (count, d) = self._rows, points.shape
        values, gradients = np.zeros(count), np.zeros((count, d))
        triangles = np.zeros((count, d * (d + 1) // 2))
        for run in runs:
            X = rows.X[run]
            eta = points @ X.T
            if rows.offset is not None:
                eta += rows.offset[run]
                values -= rows.y[run] @ rows.offset[run]
            b, mean, variance = rows.cumulant(eta)
            values += b.sum(axis=1)
            gradients += mean @ X
            triangles += grams(X, variance)
        return values, gradients, triangles

    def averaged(self, mean: Array, root: Array) -> tuple[Array, Array, Array, Array]:
        """As `surfaces.Averaging` says. A row's η is then normal, so it needs only a few nodes."""
        rows = self._rows

        def over(runs: Sequence[slice]) -> tuple[Any, ...]:
            totals: tuple[Any, ...] = 0, 0, 0, 0
            for run in runs:
                X, y = rows.X[run], rows.y[run]
                U, eta = root.T @ X.T, X @ mean + (0 if rows.offset is None else rows.offset[run])
                sd = np.sqrt(np.einsum("ij,ij->j", U, U))
                b, expected, variance = rows.cumulant(eta + _NODES[:, None] * sd)
                skew = (_WEIGHTS * _NODES) @ variance / np.maximum(sd, 1e-300)  # by Stein's lemma
                found = (
                    (_WEIGHTS @ b - y * eta).sum(),
                    U @ (_WEIGHTS @ expected - y),
                    (U * (_WEIGHTS @ variance)) @ U.T,
                    cubes(U, skew),
                )
                totals = tuple(map(add, totals, found))
            return totals

        value, gradient, H, rising = summed(over, len(rows.y), 2 * len(_NODES))
        return value, gradient, H, symmetric_cube(rising)

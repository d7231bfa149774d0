"""The likelihood of a linear model, in θ = (β, log s²): -log L = ½ [RSS(β)/s² + n log s²].

R's BFI puts the penalty ½ λ s² in the place of the normal prior on log s², and reports s² with the
Hessian's last row and column times -2. That convention is `variance = "r-bfi"`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array, damped, solve
from bfi_flower.models.row_sums import sum_blocks
from bfi_flower.models.solver import Derivatives, Likelihood, Scores, Stack, Surface, fit_map

R_BFI_FACTOR = -2.0
_SAMPLE_ROWS_PER_TERM = 40


@dataclass
class LeastSquares(Likelihood):
    """Holds the sufficient statistics, about a `centre` near the estimate so that none cancels."""

    n: float  # the rows, or the sum of their weights
    XtX: Array
    centre: Array
    Xtr: Array  # X'r and r'r, for r = y - X centre
    rss: float
    variance_penalty: float = 0.0
    # X, y and the weights, at a site only
    rows: tuple[Matrix, Array, Array | None] | None = field(default=None, repr=False)
    used_df: float = 0.0  # by the coefficients; taken from n, it gives the restricted likelihood
    pull: float | None = None  # of the prior on per-site terms that were taken out, if it counts
    tolerance = 1e-22  # a step costs nothing here, and `from_fit` needs A_hat at theta_hat itself

    @classmethod
    def from_rows(cls, X: Matrix, y: Array, weights: Array | None = None) -> Self:
        """Sums up any rows, also those that allow no fit of their own, such as one patient."""
        n, p = X.shape
        if weights is not None:
            root = np.sqrt(weights)
            scaled = cls.from_rows(np.asarray(X) * root[:, None], y * root)
            return replace(scaled, n=float(weights.sum()), rows=(X, y, weights))
        if isinstance(X, np.ndarray):
            XtX = X.T @ X
            centre = least_squares(XtX, y @ X)
            r = y - X @ centre
            return cls(n, XtX, centre, r @ X, float(r @ r), rows=(X, y, None))
        # A sample's fit is mostly centre enough, and then the rows are made only once.
        sample = np.linspace(0, n - 1, min(n, _SAMPLE_ROWS_PER_TERM * p)).astype(np.intp)
        rough = cls._summed(X, y, cls.from_rows(X[sample], y[sample]).centre)
        model = rough.about(rough.centre + least_squares(rough.XtX, rough.Xtr))
        if model.rss > rough.rss / 2:  # so no digits were lost in moving it
            return model
        return cls._summed(X, y, least_squares(rough.XtX, y @ X))

    @classmethod
    def _summed(cls, X: Matrix, y: Array, centre: Array) -> Self:
        def over(blocks: Sequence[slice]) -> tuple[Array, Array, float]:
            XtX, Xtr, rss = np.zeros((len(centre), len(centre))), np.zeros(len(centre)), 0.0
            for rows in blocks:
                block = X[rows]
                r = y[rows] - block @ centre
                XtX += block.T @ block
                Xtr += r @ block
                rss += float(r @ r)
            return XtX, Xtr, rss

        XtX, Xtr, rss = sum_blocks(over, *X.shape)
        return cls(len(y), XtX, centre, Xtr, rss, rows=(X, y, None))

    def estimable(self) -> Self:
        """Returns the likelihood itself, or raises FitError if its rows leave no error variance."""
        assert self.rows
        (n, p), y = self.rows[0].shape, self.rows[1]
        least = self.rss - self.Xtr @ least_squares(self.XtX, self.Xtr)
        spread = y - y.sum() / n
        total = spread @ spread
        if n <= p or total <= 1e-28 * (y @ y) or least <= 1e-10 * total:
            raise FitError(
                "The linear model fits these rows perfectly (a constant outcome, or no more rows "
                "than terms), so there is no error variance. Add rows, or drop terms.",
                code="perfect_fit",
            )
        return self

    @classmethod
    def from_fit(cls, theta: Array, A: Array, Lambda: Array, n: int, r_bfi: bool) -> Self:
        """Reads the statistics back from a site's theta_hat and A_hat."""
        if r_bfi:
            variance = theta[-1]
            H = _scale_last(A, 1 / R_BFI_FACTOR) - without_variance(Lambda)
            H[-1, -1] -= Lambda[-1, -1] * variance / 2
        else:
            variance, H = np.exp(theta[-1]), A - Lambda
        H = H * variance
        return cls(n, H[:-1, :-1], theta[:-1], H[:-1, -1], 2 * H[-1, -1])

    @classmethod
    def from_cross_products(cls, n: float, products: Array) -> Self:
        XtX, Xty, yty = products[:-1, :-1], products[:-1, -1], products[-1, -1]
        raw = cls(n, XtX, np.zeros(len(Xty)), Xty, yty)
        return raw.about(least_squares(XtX, Xty))

    def cross_products(self) -> Array:
        """Returns [X y]'[X y], which adds up over sites."""
        raw = self.about(np.zeros_like(self.centre))
        return np.block([[self.XtX, raw.Xtr[:, None]], [raw.Xtr, raw.rss]])

    def about(self, beta: Array) -> Self:
        Xtr, rss = self._residuals(beta)
        return replace(self, centre=beta, Xtr=Xtr, rss=rss)

    def _residuals(self, beta: Array) -> tuple[Array, float]:
        shift = beta - self.centre
        Xtr = self.Xtr - self.XtX @ shift
        return Xtr, self.rss - float(shift @ (self.Xtr + Xtr))

    def derivatives(self, theta: Array) -> Derivatives:
        Xtr, rss = self._residuals(theta[:-1])
        t = theta[-1]
        precision = np.exp(-t)
        misfit, penalty = rss * precision / 2, self.variance_penalty / precision / 2
        gradient, H = np.empty(len(theta)), np.empty((len(theta), len(theta)))
        H[:-1, :-1] = self.XtX * precision
        H[:-1, -1] = H[-1, :-1] = Xtr * precision
        H[-1, -1] = misfit + penalty
        gradient[:-1] = -H[-1, :-1]
        df = self.n - self.used_df
        gradient[-1] = df / 2 - misfit + penalty
        return misfit + df * t / 2 + penalty, gradient, H

    def scores(self, theta: Array) -> Scores:
        """Returns the scores of the rows alone, since the `variance_penalty` is a prior."""
        if self.rows is None:
            return super().scores(theta)
        X, y = np.asarray(self.rows[0]), self.rows[1]
        w = np.ones(len(y)) if self.rows[2] is None else self.rows[2]
        r, precision = y - X @ theta[:-1], np.exp(-theta[-1])
        of_variance = w * (1 - r * r * precision) / 2
        return Scores(np.column_stack([X * (-w * r * precision)[:, None], of_variance]), w)

    def surface(self) -> Surface:
        def surface(points: Array) -> Stack:
            shift, t = points[:, :-1] - self.centre, points[:, -1]
            precision, df = np.exp(-t), self.n - self.used_df
            Xtr = self.Xtr - shift @ self.XtX
            misfit = (self.rss - (shift * (self.Xtr + Xtr)).sum(axis=1)) * precision / 2
            penalty = self.variance_penalty / precision / 2
            pull = Xtr * precision[:, None]
            H = np.empty((len(points), points.shape[1], points.shape[1]))
            H[:, :-1, :-1] = self.XtX * precision[:, None, None]
            H[:, :-1, -1] = H[:, -1, :-1] = pull
            H[:, -1, -1] = misfit + penalty
            gradients = np.column_stack([-pull, df / 2 - misfit + penalty])
            return misfit + df * t / 2 + penalty, gradients, H

        return surface

    def start(self, Lambda: Array) -> Array:
        variance = self.rss / self.n
        prior = variance * Lambda[:-1, :-1]
        beta = self.centre + least_squares(self.XtX + prior, self.Xtr - prior @ self.centre)
        return np.concatenate([beta, [np.log(self._residuals(beta)[1] / self.n)]])


def least_squares(XtX: Array, Xty: Array) -> Array:
    """Solves the normal equations, also where a column is absent or collinear."""
    regular = damped(XtX, 1e-12)
    regular.ravel()[:: len(Xty) + 1] += 1e-300
    try:
        return solve(regular, Xty)
    except np.linalg.LinAlgError:
        return np.zeros(len(Xty))


def without_variance(Lambda: Array) -> Array:
    Lambda = Lambda.copy()
    Lambda[-1, -1] = 0.0
    return Lambda


def fit_r_bfi(model: LeastSquares, Lambda: Array) -> tuple[Array, Array]:
    """Returns theta_hat = (β, s²) and A_hat, as R's BFI gives them."""
    theta, A = fit_map(replace(model, variance_penalty=Lambda[-1, -1]), without_variance(Lambda))
    return np.append(theta[:-1], np.exp(theta[-1])), _scale_last(A, R_BFI_FACTOR)


def _scale_last(A: Array, factor: float) -> Array:
    scale = np.append(np.ones(len(A) - 1), factor)
    return A * np.outer(scale, scale)

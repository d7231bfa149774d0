"""Linear regression, with the log of the error variance as a further term."""

from dataclasses import replace

import numpy as np

from bfi_flower.errors import DataError, FitError
from bfi_flower.families.base import Family, Link, Weighting
from bfi_flower.families.inputs import Observations, Settings
from bfi_flower.families.likelihoods.least_squares import LeastSquares, fit_r_bfi, without_variance
from bfi_flower.families.meat import Meat, hc2, leverages
from bfi_flower.families.working_prior import LEVEL_SD, Problem, spread
from bfi_flower.models.linalg import Array, Mask, damped, gram, inverse

# The factors on the working prior. The slopes cannot explain more than the outcome's variance, and
# a site's likelihood has heavy tails where the site has a variance of its own.
_SLOPES, _DOUBT = 0.36, 1.4


class Gaussian(Family):
    name, title, effect, mean_name = "gaussian", "a linear regression", "difference", "mean"
    transforms, rare_outcomes = ("plain", "log", "sqrt"), ()
    steepness = 0.0
    bias_margin = 1.4  # here the index is about the true distance, and elsewhere well above it
    random_sds = (*Family.random_sds, 3.5, 6.0, 10.0)  # as ratios to the error sd, so in no unit

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.terms = ("sigma2" if settings.r_bfi else "log_sigma2",)

    def describe_prior(self, clause: str) -> str:
        where = "as in the R package BFI" if self.settings.r_bfi else "on the log scale"
        return f"{clause}, with the error variance treated {where}"

    def likelihood(self, rows: Observations, weights: Array | None = None) -> LeastSquares:
        return LeastSquares.from_rows(rows.X, _less_offset(rows), weights)

    def fit(self, rows: Observations, Lambda: Array) -> tuple[Array, Array]:
        if self.settings.r_bfi:
            return fit_r_bfi(self.likelihood(rows).estimable(), Lambda)
        return super().fit(rows, Lambda)

    def check_estimate(self, theta: Array) -> None:
        if not (theta[-1] > 0 if self.settings.r_bfi else abs(theta[-1]) < 230):
            raise DataError("its error variance is impossible")

    def log_constant(self, y: Array) -> float:
        return -len(y) * float(np.log(2 * np.pi) / 2 + np.log(self.settings.unit))

    def bounded(self, rows: Observations, Lambda: Array, own: Mask) -> tuple[LeastSquares, Array]:
        """A perfect fit has no variance, and a likelihood without bound.

        Its RSS is raised by the sum of squares of its outcome, so that it counts, but little.
        """
        likelihood = self.likelihood(rows)
        try:
            likelihood.estimable()
        except FitError:
            likelihood.rss += likelihood.n * spread(_less_offset(rows)) ** 2
        if not self.settings.r_bfi:
            return likelihood, Lambda
        penalty = Lambda[-1, -1] * own[-1]
        return replace(likelihood, variance_penalty=penalty), without_variance(Lambda)

    def degrees(self, own: Mask, random: Mask) -> tuple[int, ...]:
        """Only a variance for each site needs a polynomial, and not beside a random intercept."""
        return super().degrees(own, random) if own[-1] and not random.any() else ()

    def adapt_prior(self, problem: Problem, rows: Observations) -> None:
        """All is in units of the outcome's sd, and the level is about its mean."""
        sd = spread(rows.y)
        problem.axes[:-1] *= sd
        problem.sd[:-1][problem.sd[:-1] < LEVEL_SD] *= _SLOPES
        problem.doubt *= _DOUBT
        problem.origin = _less_offset(rows).mean() * problem.level
        problem.origin[-1], problem.sd[-1] = 2 * np.log(sd), LEVEL_SD
        problem.rarity[:] = 1.0

    def row_weights(self, rows: Observations, theta: Array) -> None:
        return None

    def residuals(self, rows: Observations, theta: Array) -> Array:
        """They are in units of the error sd."""
        return super().residuals(rows, theta) / np.sqrt(self.dispersion(theta))

    def weightings(self) -> dict[str, Weighting]:
        def precisions(rows: Observations, theta: Array) -> Array:
            return np.full(len(rows.y), 1 / self.dispersion(theta))

        return {"the sites' own variances": precisions}

    def meat(self, rows: Observations, theta: Array, Lambda: Array) -> tuple[Meat, Array]:
        """It is Σ r² xx' itself, since the variance to set it against is not known yet."""
        X, model = np.asarray(rows.X), self.likelihood(rows)
        squares = (_less_offset(rows) - X @ model.centre) ** 2
        absent = np.diag(np.diag(model.XtX) == 0)
        h = leverages(X, np.ones(len(X)), inverse(damped(model.XtX, 1e-10) + absent))
        restored = hc2(squares, h, assumed=0.0)
        matrix = np.pad(gram(X, squares + restored), (0, 1))
        return Meat(matrix, squares.sum(), (1 - h).sum(), restored.sum()), squares + restored

    def informative(self, n: float, events: float) -> float:
        return n

    def information(self, n: float, events: float, curvature: float) -> float:
        return n / 2

    def dispersion(self, theta: Array) -> Array:
        return theta[..., -1] if self.settings.r_bfi else np.exp(theta[..., -1])

    def mean(self, eta: Array) -> Array:
        return eta

    def link(self, mean: Array) -> tuple[Array, Array]:
        return mean, np.ones_like(mean)

    def contrasts(self) -> dict[str, Link]:
        return {}

    def draw(self, rng: np.random.Generator, eta: Array, dispersion: Array) -> Array:
        return rng.normal(eta, np.sqrt(dispersion))


def _less_offset(rows: Observations) -> Array:
    return rows.y if rows.offset is None else rows.y - rows.offset

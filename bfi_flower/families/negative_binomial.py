"""Negative binomial regression: counts with the mean μ = exp η and the variance μ + alpha μ²."""

import numpy as np

from bfi_flower.families.base import RowWeights
from bfi_flower.families.counts import Counts
from bfi_flower.families.inputs import Observations
from bfi_flower.families.likelihoods.negative_binomial import NegativeBinomialLikelihood
from bfi_flower.families.meat import Meat, trust
from bfi_flower.families.working_prior import LEVEL, Problem
from bfi_flower.models.linalg import Array

# The working prior of log alpha: its mean and sd, and the least that a site doubts its own.
_USUAL, _SD, _DOUBT = -0.5, 1.0, 0.35
# The polynomial errs in log alpha by the fourth power of the width of a site's belief in η. So a
# site keeps only these shares of the usual doubt of its level and of its slopes.
_OF_LEVEL_DOUBT, _OF_SLOPE_DOUBT = 0.55, 0.5
_LEAST_EXCESS = 0.17  # the variance is then 1.2 times the mean
_USUAL_CEILING = 3.0
_LARGEST_STEP = 1.0  # in log alpha, whose curvature can change by a factor of e over so much


class NegativeBinomial(Counts):
    name, title = "negative-binomial", "a negative binomial regression"
    terms = ("log_alpha",)
    is_overdispersed = True
    note = "A count with the mean m has the variance m + exp(log_alpha) m^2."

    def likelihood(
        self, rows: Observations, weights: Array | None = None
    ) -> NegativeBinomialLikelihood:
        return NegativeBinomialLikelihood(rows, weights)

    def trusted_share(self, further: Array, step: Array) -> float:
        return _LARGEST_STEP / max(abs(float(step[0])), _LARGEST_STEP)

    def adapt_prior(self, problem: Problem, rows: Observations) -> None:
        offset = 0.0 if rows.offset is None else rows.offset.mean()
        problem.origin = (LEVEL - offset) * problem.level
        problem.doubt *= np.where(problem.level != 0, _OF_LEVEL_DOUBT, _OF_SLOPE_DOUBT)
        problem.origin[-1], problem.sd[-1], problem.doubt[-1] = _USUAL, _SD, _DOUBT

    def row_weights(self, rows: Observations, theta: Array) -> RowWeights:
        """Beside log alpha, A_hat holds the columns' sums weighted by the residuals."""
        each = self.likelihood(rows).by_row(theta)
        relative = each.eta_a / np.where(each.eta_eta > 0, each.eta_eta, np.inf)
        return RowWeights(each.eta_eta, -each.in_eta, [relative[:, None]])

    def residuals(self, rows: Observations, theta: Array) -> Array:
        """Returns (y - μ) / (1 + alpha μ)."""
        return -self.likelihood(rows).by_row(theta).in_eta

    def meat(self, rows: Observations, theta: Array, Lambda: Array) -> tuple[Meat, Array]:
        """The overfit shrinks alpha with the residuals, so the excess needs no correction."""
        likelihood = self.likelihood(rows)
        scores, H = likelihood.scores(theta).gradients, likelihood.derivatives(theta)[2]
        share = trust(int(np.count_nonzero(rows.y)), len(H))
        return Meat(share * (scores.T @ scores - H)), self.residuals(rows, theta) ** 2

    def doubt(self, further: Array, curvature: float) -> str | None:
        """A row's curvature times alpha is the share of its variance beyond Poisson's."""
        if np.exp(further[0]) * curvature >= _LEAST_EXCESS:
            return None
        return (
            "The counts vary hardly more than in a Poisson model, or less. So log_alpha may lie "
            "far off the pooled fit, and its interval be much too narrow. The coefficients depend "
            'little on it. Consider family = "poisson" with errors = "robust".'
        )

    def variance(self, mean: float) -> float:
        """Returns a row's usual curvature, which stays under 1 / alpha however large the mean."""
        return min(mean, _USUAL_CEILING)

    def scatter(self, theta: Array) -> Array:
        return np.exp(theta[..., -1])

    def draw(self, rng: np.random.Generator, eta: Array, dispersion: Array) -> Array:
        rates = rng.gamma(1 / dispersion, dispersion * self.mean(np.nan_to_num(eta)))
        return np.asarray(rng.poisson(rates), dtype=float)

"""The negative binomial likelihood, in θ = (β, log alpha).

With r = 1/alpha and μ = exp η, a row adds (y + r) log(1 + alpha μ) - yη - G(y) to -log L, where
G(y) = Σ log(1 + alpha j) over j < y. As alpha goes to zero this becomes Poisson's μ - yη.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, zeta

from bfi_flower.families.inputs import Observations
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.solver import Derivatives, Likelihood, Scores, Stack, Surface
from bfi_flower.models.surfaces import blocks, grams
from bfi_flower.models.triangles import square

_SMALL_ALPHA = 1e-3  # under this, differences of log Γ lose more digits than Stirling's series


class ByRow(NamedTuple):
    """Each row's -log L without G, and its derivatives in η and in a = log alpha."""

    loss: Array
    in_eta: Array
    in_a: Array
    eta_eta: Array
    eta_a: Array
    a_a: Array


@np.errstate(all="ignore")  # a step too far overflows, and the solver then shortens it
def by_row(eta: Array, y: Array, log_alpha: Array) -> ByRow:
    r, u = np.exp(-log_alpha), eta + log_alpha
    small = np.exp(-np.abs(u))
    log, larger = np.maximum(u, 0) + np.log1p(small), 1 / (1 + small)  # log is log(1 + alpha μ)
    smaller = small * larger
    share, rest = np.where(u > 0, larger, smaller), np.where(u > 0, smaller, larger)
    slope, curvature = r * share - y * rest, (y + r) * smaller * larger
    r_share, r_log = r * share, r * log
    return ByRow(
        r_log + y * (log - eta),
        slope,
        r_share - r_log + y * share,
        curvature,
        -share * slope,
        curvature - 2 * r_share + r_log,
    )


@np.errstate(all="ignore")
def rising_sum(y: Array, log_alpha: Array) -> tuple[Array, Array, Array]:
    """Returns G(y), and its first and second derivative in log alpha."""
    alpha, r = np.exp(log_alpha), np.exp(-log_alpha)
    first = r * (digamma(y + r) - digamma(r))
    exact = (
        gammaln(y + r) - gammaln(r) + y * log_alpha,
        y - first,
        first + r * r * (zeta(2, y + r) - zeta(2, r)),
    )
    log, q, size = np.log1p(alpha * y), y / (y + r), y + r - 0.5
    bend = q * (1 - q)
    stirling = (
        size * log - y - alpha * q / 12,
        size * q - r * log - alpha * (q + bend) / 12,
        size * bend + r * (log - 2 * q) - alpha * (q + bend * (3 - 2 * q)) / 12,
    )
    G, slope, curvature = np.where(alpha < _SMALL_ALPHA, stirling, exact)
    return G, slope, curvature


@dataclass
class NegativeBinomialLikelihood(Likelihood):
    rows: Observations
    weights: Array | None = None

    @cached_property
    def _distinct(self) -> tuple[Array, Index]:
        """The distinct counts, and which of them each row has. G is worked out once for each."""
        values, which = np.unique(self.rows.y, return_inverse=True)
        return values, which

    def derivatives(self, theta: Array) -> Derivatives:
        values, gradients, hessians = self._at(theta[None])
        return float(values[0]), gradients[0], hessians[0]

    def surface(self) -> Surface:
        return self._at

    @np.errstate(all="ignore")
    def _at(self, points: Array) -> Stack:
        rows, count, log_alpha = self.rows, len(points), points[:, -1:]
        n, p = rows.X.shape
        counts, which = self._distinct
        times = np.bincount(which, self.weights, len(counts))
        values, in_a, a_a = (-each @ times for each in rising_sum(counts, log_alpha))
        gradients, H = np.zeros((count, p + 1)), np.zeros((count, p + 1, p + 1))
        for block in blocks(n, max(count, p)):
            X = rows.X[block]
            eta = points[:, :p] @ X.T + (0.0 if rows.offset is None else rows.offset[block])
            each = by_row(eta, rows.y[block], log_alpha)
            if self.weights is not None:
                each = ByRow(*(x * self.weights[block] for x in each))
            values += each.loss.sum(axis=1)
            in_a += each.in_a.sum(axis=1)
            a_a += each.a_a.sum(axis=1)
            gradients[:, :p] += each.in_eta @ X
            H[:, :p, :p] += square(grams(X, each.eta_eta), p)
            H[:, :p, p] += each.eta_a @ X
        gradients[:, p], H[:, p, :p], H[:, p, p] = in_a, H[:, :p, p], a_a
        return values, gradients, H

    def by_row(self, theta: Array) -> ByRow:
        return by_row(self.rows.predictor(theta), self.rows.y, theta[-1:])

    def scores(self, theta: Array) -> Scores:
        each, (counts, which) = self.by_row(theta), self._distinct
        in_a = each.in_a - rising_sum(counts, theta[-1:])[1][which]
        gradients = np.column_stack([np.asarray(self.rows.X) * each.in_eta[:, None], in_a])
        w = np.ones(len(in_a)) if self.weights is None else self.weights
        return Scores(gradients * w[:, None], w * each.eta_eta)

    def start(self, Lambda: Array) -> Array:
        """Returns the model without covariates, at alpha = 1."""
        X, y, offset = self.rows[:3]
        theta = np.zeros(X.shape[1] + 1)
        if X.shape[1] and (X[:64][:, 0] == 1).all():
            exposure = np.log(len(y)) if offset is None else np.logaddexp.reduce(offset)
            theta[0] = np.log(y.sum() + 0.5) - exposure
        return theta

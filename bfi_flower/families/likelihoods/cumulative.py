"""The likelihood of the proportional odds model, in θ = (β, cuts).

A row at level k lies between the cuts c[k-1] and c[k], and its chance factors into three parts:

    P = expit(c[k] - η) expit(η - c[k-1]) (1 - exp(c[k-1] - c[k]))

The first two are rows of a logistic regression, one for each cut that the level has. The third is
the same for all rows of a level, and is the `Barrier`. All three are log-concave.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from bfi_flower.families.barrier import Barrier
from bfi_flower.families.inputs import Observations
from bfi_flower.models.linalg import Array, Index, gram
from bfi_flower.models.solver import Derivatives, Likelihood, Scores, Surface

NARROWEST_GAP = 1e-6  # between two cuts. It would hold one patient in four million


def gap_loss(gap: Array) -> tuple[Array, Array, Array]:
    """Returns -log(1 - exp(-gap)) with its two derivatives.

    Below the narrowest gap it goes on as a steep parabola. So a solver that starts with the cuts
    out of order, or steps there, finds its way back.
    """
    within = np.maximum(gap, NARROWEST_GAP)
    chance, beyond = -np.expm1(-within), gap - within
    odds = np.exp(-within) / chance
    curvature = odds / chance
    loss = -np.log(chance) + beyond * (curvature * beyond / 2 - odds)
    return loss, curvature * beyond - odds, curvature


def between_cuts(cuts: Array) -> Barrier:
    """Returns the barrier for cuts that are the rows of `cuts` times the family's terms."""
    return Barrier(np.diff(cuts, axis=0), gap_loss, "the patients at each middle level")


@dataclass
class CumulativeLikelihood(Likelihood):
    """The rows' outcomes are the positions of their levels, from 0.

    Rows that lack a middle level push its two cuts together, so their own fit lies on the edge of
    what is possible. With `joined`, such cuts act through their mean. The likelihood then has an
    ordinary maximum, and says nothing about their gap.
    """

    logistic_of: Callable[[Observations, Array | None], Likelihood]  # from rows and their weights
    rows: Observations
    levels: int
    weights: Array | None = None
    joined: bool = False

    @cached_property
    def level_of(self) -> Index:
        return self.rows.y.astype(np.intp)

    @cached_property
    def counts(self) -> Array:
        """The rows at each level."""
        return np.bincount(self.level_of, self.weights, self.levels).astype(float)

    @cached_property
    def to_cuts(self) -> Array:
        """The matrix that gives the cuts that act from the family's terms."""
        is_apart = (self.counts[1:-1] > 0) | (not self.joined)
        run = np.append(0, np.cumsum(is_apart))
        together = np.equal.outer(run, run)
        return together / together.sum(axis=1)

    @cached_property
    def barrier(self) -> Barrier:
        return between_cuts(self.to_cuts)

    @cached_property
    def logistic(self) -> Likelihood:
        """All but the barrier: for each cut, whether a row of an adjacent level lies above it."""
        X, level, offset = np.asarray(self.rows.X), self.level_of, self.rows.offset
        below, above = np.flatnonzero(level < self.levels - 1), np.flatnonzero(level > 0)
        row, cut = np.append(below, above), np.append(level[below], level[above] - 1)
        pairs = Observations(
            np.hstack([X[row], -self.to_cuts[cut]]),
            (cut < level[row]).astype(float),
            None if offset is None else offset[row],
        )
        weights = None if self.weights is None else self.weights[row]
        return self.logistic_of(pairs, weights)

    def start(self, Lambda: Array) -> Array:
        shares = np.cumsum(self.counts + 0.5)
        shift = 0.0 if self.rows.offset is None else self.rows.offset.mean()
        cuts = self.to_cuts @ logit(shares[:-1] / shares[-1]) + shift
        return np.append(np.zeros(self.rows.X.shape[1]), cuts)

    def derivatives(self, theta: Array) -> Derivatives:
        value, gradient, H = self.logistic.derivatives(theta)
        more = self.barrier.at(theta, self.counts[1:-1])
        return value + float(more[0]), gradient + more[1], H + more[2]

    def surface(self) -> Surface:
        return self.barrier.added_to(self.logistic.surface(), self.counts[1:-1])

    def tails(self, theta: Array) -> tuple[Array, Array]:
        """Returns each row's log odds of a level below its own, and of a level above it."""
        cuts = np.r_[-np.inf, self.to_cuts @ theta[1 - self.levels :], np.inf]
        eta = self.rows.predictor(theta)
        return cuts[self.level_of] - eta, eta - cuts[self.level_of + 1]

    def curvatures(self, theta: Array) -> Array:
        """Returns each row's logistic weight at each cut; zero but for those of its level."""
        lower, upper = (expit(each) * expit(-each) for each in self.tails(theta))
        return self._at_cuts(lower, upper)

    def scores(self, theta: Array) -> Scores:
        by_cut = self._slopes(theta)
        in_beta = -np.asarray(self.rows.X) * by_cut.sum(axis=1)[:, None]
        gradients = np.hstack([in_beta, by_cut @ self.to_cuts])
        return Scores(gradients, self.curvatures(theta).sum(axis=1))

    def extended(self, theta: Array, contrasts: Array) -> tuple[Array, Array]:
        """Returns the gradient and Hessian in θ and further terms g, at g = 0.

        With them the coefficients at cut k are β + Σ_j contrasts[k, j] g_j, so odds need not be
        proportional. The terms g_j follow θ in the order of j.
        """
        X, S = np.asarray(self.rows.X), self.to_cuts @ contrasts
        slopes, curvatures = self._slopes(theta), self.curvatures(theta)
        gap_curvatures = self._of_gaps(theta)[1] * (1.0 if self.weights is None else self.weights)

        def log_odds_at(k: int, rows: Array) -> Array:  # the gradient of c[k] - η for these rows
            cut = np.tile(self.to_cuts[k], (len(rows), 1))
            return np.hstack([-rows, cut, -np.kron(S[k], rows)])

        size = len(theta) + S.shape[1] * X.shape[1]
        gradient, H = np.zeros(size), np.zeros((size, size))
        for k in range(self.levels - 1):
            below, above = self.level_of == k, self.level_of == k + 1
            Z = log_odds_at(k, X[below | above])
            gradient += slopes[below | above, k] @ Z
            H += gram(Z, curvatures[below | above, k])
            if k:
                gaps = log_odds_at(k, X[below]) - log_odds_at(k - 1, X[below])
                H += gram(gaps, gap_curvatures[below])
        return gradient, H

    def _of_gaps(self, theta: Array) -> tuple[Array, Array]:
        """Returns for each row the first two derivatives of `gap_loss` at its level's gap."""
        _, slope, curvature = gap_loss(self.barrier.widths(theta))
        return np.pad(slope, 1)[self.level_of], np.pad(curvature, 1)[self.level_of]

    def _slopes(self, theta: Array) -> Array:
        """Returns the derivative of each row's loss in each cut that acts."""
        (lower, upper), of_gap = map(expit, self.tails(theta)), self._of_gaps(theta)[0]
        return self._at_cuts(lower - of_gap, of_gap - upper)

    def _at_cuts(self, lower: Array, upper: Array) -> Array:
        """Spreads each row's two numbers to the cuts below and above it, times its weight."""
        table, rows = np.zeros((len(lower), self.levels + 1)), np.arange(len(lower))
        table[rows, self.level_of], table[rows, self.level_of + 1] = lower, upper
        return table[:, 1:-1] * (1.0 if self.weights is None else self.weights[:, None])

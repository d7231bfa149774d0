"""Ordinal regression with proportional odds: logit P(Y ≤ k) = cut_k - η, as in R's `polr`."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import expit, log_expit, logit

from bfi_flower.errors import StudyError
from bfi_flower.families.base import Family, RowWeights, Weighting
from bfi_flower.families.binomial import Binomial
from bfi_flower.families.inputs import Observations, Settings
from bfi_flower.families.likelihoods.cumulative import (
    NARROWEST_GAP,
    CumulativeLikelihood,
    between_cuts,
    gap_loss,
)
from bfi_flower.families.meat import Meat, trust
from bfi_flower.families.working_prior import Coordinates, Problem
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import fit_map

# The working prior of a gap between two cuts. Its sd and doubt are multiples of the usual gap,
# which is that of equally common levels. So many further patients at its level keep it above zero.
_GAP_SD, _GAP_DOUBT, _GAP_PATIENTS = 1.4, 0.1, 1.0


class Ordinal(Family):
    """The outcome's levels are in the study's order, and a positive effect favours later ones."""

    name, title, ratio = "ordinal", "a proportional odds model", "odds ratio"
    is_ordered = has_baseline = True
    together = "cut"
    usual_weight, overshoot = 0.3, 0.54

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.terms = tuple(f"cut[{low}|{high}]" for low, high in pairwise(settings.levels))
        self.rare_outcomes = tuple(range(len(settings.levels)))
        self._barrier = between_cuts(np.eye(len(self.terms)))
        self._usual = logit(np.arange(1, len(settings.levels)) / len(settings.levels))
        self.coordinates = Coordinates(barrier=self._barrier, start=tuple(self._usual))

    @property
    def level(self) -> Array:
        return -np.ones(len(self.terms))

    def likelihood(self, rows: Observations, weights: Array | None = None) -> CumulativeLikelihood:
        """Cuts that are shared are held apart by the other sites' patients, and own ones not."""
        joined = self.together in self.settings.per_site
        logistic = Binomial(self.settings).likelihood
        return CumulativeLikelihood(logistic, rows, len(self.settings.levels), weights, joined)

    def fit(self, rows: Observations, Lambda: Array) -> tuple[Array, Array]:
        return fit_map(self._alone(rows), Lambda)

    def _alone(self, rows: Observations) -> CumulativeLikelihood:
        """Returns the likelihood for a site's own fit, in which a level may be absent."""
        return replace(self.likelihood(rows), joined=True)

    def check_treatment(self) -> None:
        raise StudyError(
            f"[treatment] does not cover the {self.name} family. Adjust in the formula, or merge "
            'the levels into two for family = "binomial".'
        )

    def fault(self, further: Array) -> str | None:
        for gap, level in zip(np.diff(further), self.settings.levels[1:-1], strict=True):
            if not gap > NARROWEST_GAP:
                return f"the cuts leave no room for the outcome's level {level!r}"
        return None

    def trusted_share(self, further: Array, step: Array) -> float:
        return self._barrier.room(further, step)

    def adapt_prior(self, problem: Problem, rows: Observations) -> None:
        """The cuts lie about where equally common levels would put them, and each gap can vary."""
        likelihood, p = self.likelihood(rows), rows.X.shape[1]
        problem.surface, problem.barrier = likelihood.logistic.surface(), likelihood.barrier
        problem.counts, problem.prior_counts = likelihood.counts[1:-1], _GAP_PATIENTS
        problem.origin[p:] = self._usual + (0.0 if rows.offset is None else rows.offset.mean())
        # The first cut's axis is the level. Each other one widens a gap, about the cuts' mean.
        above = np.tri(len(self.terms))[:, 1:]
        problem.axes[p:, p + 1 :] = (above - above.mean(axis=0)) * np.diff(self._usual)
        problem.sd[p + 1 :], problem.doubt[p + 1 :] = _GAP_SD, _GAP_DOUBT
        # As for a binary outcome, an effect can be large, but is no larger for being rare.
        problem.heavy[:], problem.rarity[:] = True, 1.0

    def row_weights(self, rows: Observations, theta: Array) -> RowWeights:
        """A_hat also holds, for each cut, the columns' sums over the two levels beside it."""
        at_cuts = self.likelihood(rows).curvatures(theta)
        curvature = at_cuts.sum(axis=1)
        shares = at_cuts / np.where(curvature > 0, curvature, np.inf)[:, None]
        return RowWeights(curvature, self.residuals(rows, theta), [-shares])

    def residuals(self, rows: Observations, theta: Array) -> Array:
        """Returns each row's chance of a lower level than its own, less that of a higher one."""
        lower, higher = map(expit, self.likelihood(rows).tails(theta))
        return lower - higher

    def weightings(self) -> dict[str, Weighting]:
        """The gradient holds each row in proportion to its chances of a lower or higher level."""

        def elsewhere(rows: Observations, theta: Array) -> Array:
            lower, higher = map(expit, self.likelihood(rows).tails(theta))
            return lower + higher

        return super().weightings() | {"the chance of another level": elsewhere}

    def meat(self, rows: Observations, theta: Array, Lambda: Array) -> tuple[Meat, Array]:
        """As for a binary outcome, the overfit takes from the curvature and the meat alike."""
        likelihood = self._alone(rows)
        scores, H = likelihood.scores(theta).gradients, likelihood.derivatives(theta)[2]
        share = trust(len(rows.y) - likelihood.counts.max(), len(H))
        return Meat(share * (scores.T @ scores - H)), self.residuals(rows, theta) ** 2

    def informative(self, n: float, events: float) -> float:
        """`events` counts the patients off the commonest level, or is zero if that is unknown."""
        return events or n / 2

    def variance(self, mean: float) -> float:
        return self.usual_weight

    def expected(self, rows: Observations, theta: Array) -> Array:
        """Returns the mean position of each row's level, from 0."""
        return expit(rows.predictor(theta)[:, None] - theta[-len(self.terms) :]).sum(axis=1)

    def level_log_odds(self, eta: Array, further: Array) -> tuple[Array, Array]:
        cuts = np.pad(further, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
        lower, higher = cuts[:, :-1] - eta[:, None], eta[:, None] - cuts[:, 1:]
        loss, slope, _ = gap_loss(np.maximum(np.diff(further), NARROWEST_GAP))
        loss, slope = (np.pad(each, ((0, 0), (1, 1))) for each in (loss, slope))
        with np.errstate(invalid="ignore"):  # a row with a missing covariate
            elsewhere = np.logaddexp(log_expit(lower), log_expit(higher))
        log_odds = log_expit(-lower) + log_expit(-higher) - loss - elsewhere
        # Each tail's share of the chance of another level stays finite where that chance is tiny.
        of_gap = np.divide(slope, np.exp(elsewhere), out=np.zeros_like(slope), where=slope != 0)
        in_lower = of_gap - np.exp(log_expit(lower) - elsewhere)
        in_upper = np.exp(log_expit(higher) - elsewhere) - of_gap
        shape = len(self.settings.levels), len(self.terms)
        gradient = in_lower[..., None] * np.eye(*shape, -1) + in_upper[..., None] * np.eye(*shape)
        return log_odds, gradient

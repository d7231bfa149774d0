"""What the models of an outcome that is 0 or 1 share, whatever their link."""

import numpy as np
from scipy.special import expit, logit

from bfi_flower.families.base import Link, Weighting
from bfi_flower.families.glm import GLM
from bfi_flower.families.inputs import Observations
from bfi_flower.families.working_prior import Problem
from bfi_flower.models.linalg import Array


class Binary(GLM):
    """A model of the risk of an event. A subclass gives `mean`, `link` and `loss`."""

    mean_name, size_name = "risk", "event"
    event_levels, rare_outcomes = ("0", "1"), (0, 1)
    usual_weight = 0.25
    overshoot = 0.12  # a risk has a ceiling

    def log_odds(self, eta: Array) -> Array:
        """Returns the log odds of an event for each η, also where the risk rounds to 0 or 1."""
        return self.loss(eta, np.zeros_like(eta))[0] - self.loss(eta, np.ones_like(eta))[0]

    def curvature_slope(self, eta: Array) -> Array:
        """It is 1 - 2 p for the logit link, and about that for another."""
        return 1 - 2 * self.mean(eta)

    def adapt_prior(self, problem: Problem, rows: Observations) -> None:
        """A risk has a ceiling, so effects can be large together, but no larger for being rare."""
        super().adapt_prior(problem, rows)
        problem.heavy[:] = problem.joint[:] = True
        problem.joint[np.flatnonzero(problem.level)[:1]] = False
        problem.rarity[:] = 1.0

    def weightings(self) -> dict[str, Weighting]:
        """The gradient holds Σ p x, or nearly, and so also Σ (1 - p) x."""

        def risks(sign: int) -> Weighting:
            return lambda rows, theta: expit(sign * self.log_odds(rows.predictor(theta)))

        more = {"the predicted events": risks(1), "the predicted non-events": risks(-1)}
        return super().weightings() | more

    def informative(self, n: float, events: float) -> float:
        return min(events, n - events)

    def variance(self, mean: float) -> float:
        return mean * (1 - mean)

    def contrasts(self) -> dict[str, Link]:
        return super().contrasts() | {"odds_ratio": logit_link}

    def draw(self, rng: np.random.Generator, eta: Array, dispersion: Array) -> Array:
        return np.asarray(rng.binomial(1, self.mean(np.nan_to_num(eta))), dtype=float)


def logit_link(mean: Array) -> tuple[Array, Array]:
    return logit(mean), 1 / (mean * (1 - mean))

"""Poisson regression: b(η) = exp η."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.families.base import log_link
from bfi_flower.families.counts import Counts
from bfi_flower.families.glm import CanonicalGLM
from bfi_flower.families.inputs import Observations
from bfi_flower.families.meat import Meat, hc2, leverages
from bfi_flower.families.working_prior import Problem
from bfi_flower.models.linalg import Array, damped, gram, inverse

_CLEAR_Z = 4.0  # far out, as the statistic has a long right tail where counts are few
_CLEAR_RATIO = 1.2  # of the variances: errors are then a tenth off, and coverage under 93%
_LEAST_RATIO = 0.01


class Poisson(CanonicalGLM, Counts):
    name, title = "poisson", "a Poisson regression"
    assumption = "the variance of a count equals its mean"
    is_log_linear = True

    def cumulant(self, eta: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(eta)
        return mean, mean, mean

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def link(self, mean: Array) -> tuple[Array, Array]:
        return log_link(mean)

    def null_predictor(self, y: Array, offset: Array | None) -> float:
        log_exposure = np.log(len(y))
        if offset is not None:
            top = offset.max()
            log_exposure = top + np.log(np.exp(offset - top).sum())
        return float(np.log(y.sum() + 0.5) - log_exposure)

    def adds_up_in_cells(self, has_offset: bool) -> bool:
        """An offset adds up too, as the exposure."""
        return True

    def adapt_prior(self, problem: Problem, rows: Observations) -> None:
        """Where the counts vary more than Poisson's, the site's estimate does too."""

        def dispersion(theta: Array, fitted: float) -> float:
            means = self.expected(rows, theta)
            scatter = ((rows.y - means) ** 2).sum() / means.mean()
            return max(1.0, (scatter + 1) / (max(len(means) - fitted, 0.0) + 1))

        super().adapt_prior(problem, rows)
        problem.dispersion = dispersion

    def meat(self, rows: Observations, theta: Array, Lambda: Array) -> tuple[Meat, Array]:
        """Each row's Pearson χ² gets the HC2 correction, and their sum shows the dispersion."""
        X, H = np.asarray(rows.X), self.likelihood(rows).derivatives(theta)[2]
        mu = self.expected(rows, theta)
        h = leverages(X, mu, inverse(damped(H + Lambda, 1e-12)))
        chi2 = (rows.y - mu) ** 2 / np.where(mu > 0, mu, np.inf)
        restored = hc2(chi2, h, assumed=1.0)
        weights = mu * (chi2 + restored)
        return Meat(gram(X, weights) - H, chi2.sum(), (1 - h).sum(), restored.sum()), weights

    def check_assumption(self, sites: Sequence[Observations], Lambda: Array) -> float | None:
        """Tests the variance against the mean, in either direction, as Dean and Lawless do.

        Their statistic is z = Σ [(y - μ)² - y + hμ] / √(2 Σ μ²). Each site is fitted by itself,
        so that no difference between sites counts.
        """
        fitted = [np.empty((3, 0))]
        for rows in sites:
            with suppress(FitError, np.linalg.LinAlgError):  # the study itself reports such a site
                theta, A = self.fit(rows, Lambda)
                mu = self.expected(rows, theta)
                h = leverages(np.asarray(rows.X), mu, inverse(damped(A, 1e-12)))
                fitted.append(np.array([rows.y, mu, h]))
        y, mu, h = np.hstack(fitted)
        if (1 - h).sum() < 1 or not y.any():
            return None
        excess = ((y - mu) ** 2 - y + h * mu).sum()
        ratio = 1 + excess / max((1 - h) @ mu, 1e-300)
        if abs(excess) < _CLEAR_Z * np.sqrt(2 * mu @ mu) or 1 / _CLEAR_RATIO < ratio < _CLEAR_RATIO:
            return None
        return max(float(ratio), _LEAST_RATIO)

    def draw(self, rng: np.random.Generator, eta: Array, dispersion: Array) -> Array:
        return np.asarray(rng.poisson(self.mean(np.nan_to_num(eta))), dtype=float)

"""The search for the variances of random effects, and their profile-likelihood intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from bfi_flower.errors import FitError
from bfi_flower.inference.marginal import Marginal, Parabolas
from bfi_flower.models.linalg import Array

LEVEL = 0.95
_DROP = chdtri(1, 1 - LEVEL) / 2  # in the log-likelihood, at either end of an interval
_LARGEST = 28.0  # an sd of a million times a site's error; past it, rounding takes over
_REACH = 2.0  # how far parabolas are trusted before they are renewed: a factor e in the sd
_MOST_RENEWALS = 200
_FULL_STEPS = 8  # a search that takes longer may be swinging, so its steps are then halved


@dataclass
class Profile:
    """Searches in x = log(1 + τ²/unit), which is linear at zero and logarithmic far from it."""

    renew: Callable[[Marginal], Parabolas]  # the parabolas that are exact at a fit
    unit: Array  # for each random term, the variance of a typical site's own estimate
    tolerance: float  # in x, and in standard errors of the fixed terms

    def best(self, start: Marginal, zero: int | None = None) -> Marginal:
        """The likeliest variances; with `zero`, given that this term has none."""
        held = None if zero is None else (zero, 0.0)
        return self._settle(start, lambda parabolas, x: self._lowest(parabolas, x, held)[0])

    def bound(self, best: Marginal, j: int, upper: bool) -> float:
        """An end of the interval for the sd of term j. Ask for the lower only if it is not 0."""
        from scipy.optimize import brentq  # slow to import

        centre = self._x(best)[j]

        def step(parabolas: Parabolas, x: Array) -> Array:
            def gap(xj: float) -> float:
                return self._lowest(parabolas, x, held=(j, xj))[1] - best.value - _DROP

            inner = np.clip(centre, x[j] - _REACH, x[j] + _REACH)
            outer = min(x[j] + _REACH, _LARGEST) if upper else max(x[j] - _REACH, 0.0)
            if gap(outer) <= 0:
                end = outer
            elif gap(x[j]) <= 0:
                end = brentq(gap, x[j], outer, xtol=self.tolerance / 10)
            elif gap(inner) < 0:
                end = brentq(gap, inner, x[j], xtol=self.tolerance / 10)
            else:
                end = (inner + x[j]) / 2
            return self._lowest(parabolas, x, held=(j, end))[0]

        return float(np.sqrt(self._settle(best, step).variances[j]))

    def _settle(self, fit: Marginal, step: Callable[[Parabolas, Array], Array]) -> Marginal:
        """Take `step` on parabolas and renew them, in turn, until neither moves the fit."""
        x = step(fit.parabolas, self._x(fit))
        fit = self._at(fit.parabolas, x)
        for count in range(_MOST_RENEWALS):
            parabolas = self.renew(fit)
            drift = np.abs(parabolas.theta - fit.posterior.theta) / fit.posterior.sd
            move = step(parabolas, x) - x
            x = x + move * (1.0 if count < _FULL_STEPS else 0.5)
            if x.max() > _LARGEST - 1:
                break
            fit = self._at(parabolas, x)
            if max(np.abs(move).max(), drift.max(), fit.distance) < self.tolerance:
                return fit
        raise FitError("The search for the sds of the site effects did not come to rest.")

    def _lowest(
        self, parabolas: Parabolas, x: Array, held: tuple[int, float] | None = None
    ) -> tuple[Array, float]:
        """The minimum within reach of x and its value, with one entry `held` at a value."""
        from scipy.optimize import minimize  # slow to import

        low, high = np.maximum(x - _REACH, 0), np.minimum(x + _REACH, _LARGEST)
        if held:
            low[held[0]] = high[held[0]] = held[1]
        x = np.clip(x, low, high)
        level = self._at(parabolas, x).value
        if (low == high).all():
            return x, level

        def objective(x: Array) -> tuple[float, Array]:
            fit = self._at(parabolas, x)
            return fit.value - level, fit.slope() * (fit.variances + self.unit)

        options = {"ftol": 1e-12, "gtol": self.tolerance / 10}
        bounds = list(zip(low, high, strict=True))
        found = minimize(objective, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.x, level + found.fun

    def _at(self, parabolas: Parabolas, x: Array) -> Marginal:
        return Marginal(parabolas, self.unit * np.expm1(x))

    def _x(self, fit: Marginal) -> Array:
        return np.log1p(fit.variances / self.unit)

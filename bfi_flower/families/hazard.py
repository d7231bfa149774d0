"""What the proportional hazards models with a parametric baseline share."""

from dataclasses import replace

import numpy as np

from bfi_flower.families.barrier import POSITIVE_SHAPE
from bfi_flower.families.base import RowWeights
from bfi_flower.families.inputs import Observations
from bfi_flower.families.likelihoods.hazard import Baseline, HazardLikelihood
from bfi_flower.families.likelihoods.log_linear import LogLinear, LogLinearSurface
from bfi_flower.families.survival import Survival
from bfi_flower.families.working_prior import LEVEL, SLOPE_DOUBT, SLOPE_SD, Problem
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Stack, Surface


class ParametricHazard(Survival, Baseline):
    """A subclass names the baseline's `terms`, with `log_rate` first, and implements `Baseline`."""

    def log_linear(self, entry: Array, stop: Array, died: Array) -> LogLinear | None:
        """Returns the log hazard as linear in the family's `coordinates`, if it has that form.

        `died` holds the times of the events. A family without that form keeps the default
        coordinates, and its polynomial is slower to make.
        """
        return None

    def likelihood(self, rows: Observations, weights: Array | None = None) -> HazardLikelihood:
        assert rows.stop is not None
        X = np.asarray(rows.X)
        return HazardLikelihood(self, X, rows.stop, rows.y, rows.entry, rows.offset, weights)

    def log_constant(self, y: Array) -> float:
        return -float(y.sum() * np.log(self.settings.unit))

    def log_cumulative(self, omega: Array, t: Array) -> tuple[Array, Array]:
        """Returns the log of the cumulative baseline hazard at each t, with its gradient in ω."""
        with np.errstate(all="ignore"):
            H, dH, _ = self.cumulative(omega, t, np.zeros(len(t)))
            return np.log(H), np.nan_to_num(dH / H[:, None])

    def row_weights(self, rows: Observations, theta: Array) -> RowWeights:
        risk, omega = np.exp(rows.predictor(theta)), theta[rows.X.shape[1] :]
        without_columns = self.likelihood(rows._replace(X=np.empty((len(risk), 0))))
        H, dH, _ = without_columns.while_at_risk(omega, slice(None), risk)
        spells = rows.groups()[1]
        expected, H, dH = risk * H, spells.sums(H), spells.sums(dH)
        # With one parameter, dH / H is the constant that every table has already.
        slopes = (
            [spells.to_rows(dH / np.where(H > 0, H, np.inf)[:, None])] if len(omega) > 1 else []
        )
        return RowWeights(expected, spells.spread(spells.sums(rows.y - expected)), slopes)

    def adapt_prior(self, problem: Problem, rows: Observations) -> None:
        """The level is the log of the events that an average patient is expected to have."""
        model, level, p = self.likelihood(rows), problem.level, rows.X.shape[1]
        form, logged, barrier = None, self.coordinates.logged, self.coordinates.barrier
        if not (logged and problem.own[-1]):  # a per-site shape has its prior on θ itself
            entry = np.zeros_like(model.stop) if model.entry is None else model.entry
            form = self.log_linear(entry, model.stop, model.stop[model.event > 0])
        if form is None:
            problem.surface = _centred(model, level)
            problem.origin = model.start(np.zeros((len(level),) * 2))
        else:
            problem.surface, problem.origin[p:] = LogLinearSurface(model, form), form.constant
            self.adapt_shape(problem, model)
        H = problem.surface(problem.origin[None])[2][0]
        expected = level @ H @ level
        if not expected > 0:  # nobody was followed for any time
            return
        problem.origin += (LEVEL - np.log(expected / problem.patients)) * level
        for j in range(p + 1, len(level)):
            problem.axes[:, j] -= H[j] @ level / expected * level
            if form is not None and not barrier:  # a piece, or a power of the time
                problem.sd[j] = SLOPE_SD
                problem.axes[:, j] /= 1.0 if level[j] else np.sqrt(H[j, j] / expected)
        if form is not None and logged and not barrier:  # no pooled Gompertz shape is below zero
            problem.barrier, problem.prior_counts = POSITIVE_SHAPE, 1.0
            problem.origin += SLOPE_DOUBT * problem.axes[:, -1]

    def adapt_shape(self, problem: Problem, model: HazardLikelihood) -> None:
        """Changes the working prior of a shared shape, before the level is set."""


def _centred(model: HazardLikelihood, level: Array) -> Surface:
    """Its surface, with the columns' means moved into the level, so that exp x'β stays finite."""
    mean = model.X.mean(axis=0)
    T = np.eye(len(level))
    T[:, : len(mean)] += np.outer(level, mean)
    centred = replace(model, X=model.X - mean).surface()

    def surface(points: Array) -> Stack:
        values, gradients, H = centred(points @ T.T)
        return values, gradients @ T, T.T @ H @ T

    return surface

"""The Weibull baseline: H(t) = exp(a) t^exp(b)."""

from collections.abc import Iterator

import numpy as np

from bfi_flower.families.barrier import POSITIVE_SHAPE
from bfi_flower.families.hazard import ParametricHazard
from bfi_flower.families.likelihoods.hazard import HazardLikelihood
from bfi_flower.families.likelihoods.log_linear import LogLinear
from bfi_flower.families.working_prior import Coordinates, Problem
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.solver import Derivatives

_SHAPE_TIMES_SPREAD, _STEEPEST_SHAPE = 0.6, 6.0  # death by age has a shape of about that
_LARGEST_STEP = 0.3  # of log_shape, in which the log hazard is not linear


class Weibull(ParametricHazard):
    name, title = "weibull", "a Weibull proportional hazards model"
    terms = ("log_rate", "log_shape")
    pulled_terms = ("log_shape",)
    coordinates = Coordinates(logged=True, barrier=POSITIVE_SHAPE)
    likes_unit_time = has_curved_ridge = True

    def impossible(self, y: Array, stop: Array | None) -> Iterator[tuple[Mask, str]]:
        problem = (
            f"the {self.name} family has no finite likelihood for an event at time zero. "
            "Record such a time as half a unit, or use another family."
        )
        yield (stop == 0) & (y == 1), problem

    def trusted_share(self, further: Array, step: Array) -> float:
        return _LARGEST_STEP / max(float(abs(step[-1])), _LARGEST_STEP)

    def cumulative(self, omega: Array, t: Array, weights: Array) -> tuple[Array, Array, Array]:
        u = np.exp(omega[1]) * np.log(np.where(t > 0, t, 1.0))
        H = np.where(t > 0, np.exp(omega[0] + u), 0.0)
        Hu = H * u
        cross = weights @ Hu
        second = [[weights @ H, cross], [cross, cross + weights @ (Hu * u)]]
        return H, np.column_stack([H, Hu]), np.array(second)

    def log_hazard(self, omega: Array, t: Array, weights: Array) -> Derivatives:
        """log h = a + b + (exp(b) - 1) log t."""
        count, logs = weights.sum(), weights @ np.log(t)
        u = np.exp(omega[1]) * logs
        return count * omega.sum() + u - logs, np.array([count, count + u]), np.diag([0.0, u])

    def log_hazard_gradients(self, omega: Array, t: Array) -> Array:
        return np.column_stack([np.ones(len(t)), 1 + np.exp(omega[1]) * np.log(t)])

    def start(self, log_rate: float, longest: float) -> Array:
        return np.array([log_rate, 0.0])

    def log_linear(self, entry: Array, stop: Array, died: Array) -> LogLinear:
        nodes = [((stop > 0).astype(float), _with_log(stop))]
        if entry.any():
            nodes.append((-(entry > 0).astype(float), _with_log(entry)))
        return LogLinear(nodes, _with_log(died).sum(axis=0), np.array([0.0, 1.0]))

    def adapt_shape(self, problem: Problem, model: HazardLikelihood) -> None:
        problem.barrier, problem.counts = POSITIVE_SHAPE, model.event.sum(keepdims=True)
        problem.heavy[-1] = True
        if model.entry is not None:
            problem.origin[-1] = problem.axes[-1, -1] = _usual_shape(model.entry, model.stop)


def _with_log(t: Array) -> Array:
    return np.column_stack([np.ones(len(t)), np.log(np.where(t > 0, t, 1.0))])


def _usual_shape(entry: Array, stop: Array) -> float:
    """A Weibull shape of 1, or more where the time at risk lies far from zero, as ages do."""

    def integrals(t: Array) -> Array:  # of 1, log t and log² t, from 0
        log = np.log(np.where(t > 0, t, 1.0))
        return np.array([t, t * (log - 1), t * ((log - 1) ** 2 + 1)]).sum(axis=1)

    time, first, second = integrals(stop) - integrals(entry)
    spread = np.sqrt(max(second / time - (first / time) ** 2, 1e-12))
    return float(np.clip(_SHAPE_TIMES_SPREAD / spread, 1.0, _STEEPEST_SHAPE))

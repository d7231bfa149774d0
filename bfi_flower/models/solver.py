"""The one safeguarded Newton solver, and the local MAP estimate that it gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.models.linalg import Array, damped, solve

Curvature = TypeVar("Curvature")
Derivatives = tuple[float, Array, Array]
Stack = tuple[Array, Array, Array]  # values, gradients and Hessians, one of each for each point
Surface = Callable[[Array], Stack]

# The decrement g'H⁻¹g is the squared distance to the minimum in standard errors, so one
# tolerance serves all units and sample sizes.
TOLERANCE = 1e-13
_ROUNDING_FLOOR = 1e-8
_DAMPINGS = (0.0, *np.logspace(-12, 8, 21))


class Scores(NamedTuple):
    """What each row adds to a likelihood's derivatives, in the order of the rows."""

    gradients: Array  # n by d, of minus the log-likelihood; they add up to its gradient
    weights: Array  # in the curvature: the second derivative in η, the expected events, or 1


class Likelihood(ABC):
    """Minus the log-likelihood of one site's rows."""

    tolerance = TOLERANCE  # `start` may change it

    @abstractmethod
    def derivatives(self, theta: Array) -> Derivatives:
        """Value, gradient and Hessian."""

    @abstractmethod
    def start(self, Lambda: Array) -> Array:
        """Where the solver sets out from."""

    def scores(self, theta: Array) -> Scores:
        """Each row's gradient and weight, at any θ. Only a likelihood made from rows has them."""
        raise TypeError(f"This {type(self).__name__} likelihood holds no rows.")

    def estimable(self) -> Self:
        """Returns the likelihood itself, or raises FitError if it has no maximum of its own."""
        return self

    def surface(self) -> Surface:
        """Returns a function that gives the `derivatives` at each of many points.

        A subclass may override this to give the same numbers faster.
        """

        def looped(points: Array) -> Stack:
            values, gradients, hessians = zip(*map(self.derivatives, points), strict=True)
            return np.array(values), np.array(gradients), np.array(hessians)

        return looped


def newton_step(H: Array, gradient: Array, damping: float) -> Array:
    """The usual `direction` of `minimise`, for a curvature that is one Hessian."""
    return solve(damped(H, damping), gradient)


def minimise(
    objective: Callable[[Array], tuple[float, Array, Curvature]],
    direction: Callable[[Curvature, Array, float], Array],
    theta: Array,
    *,
    tolerance: float = TOLERANCE,
    most_steps: int = 500,
) -> tuple[Array, Curvature]:
    """The minimum of `objective` and its curvature there, or a FitError.

    `direction(H, g, damping)` gives H⁻¹g, and raises LinAlgError where H is not positive
    definite; H is then damped until it is. A step is shortened until it goes downhill.
    """
    with np.errstate(all="ignore"):
        value, gradient, curvature = objective(theta)
        previous = np.inf
        for _ in range(most_steps):
            step, damping = _descent(direction, curvature, gradient)
            decrement = float(gradient @ step)
            stalled = _ROUNDING_FLOOR > decrement > 0.9 * previous
            if not damping and (decrement < tolerance or stalled):
                return theta - step, curvature
            previous = decrement
            rounding = 1e-11 * (1 + abs(value))
            size = 1.0
            for _ in range(100):
                trial = objective(theta - size * step)
                downhill = trial[0] <= value - 1e-4 * size * decrement + rounding
                if downhill and np.isfinite(trial[0] + trial[1].sum()):
                    break
                size *= 0.5 if trial[0] < value + decrement * size else 0.2
            else:
                break
            theta = theta - size * step
            value, gradient, curvature = trial
    raise _not_converged()


def _descent(
    direction: Callable[[Curvature, Array, float], Array], curvature: Curvature, gradient: Array
) -> tuple[Array, float]:
    for damping in _DAMPINGS:
        try:
            step = direction(curvature, gradient, damping)
        except np.linalg.LinAlgError:
            continue
        if np.isfinite(step).all():
            return step, damping
    raise _not_converged()


def _not_converged() -> FitError:
    return FitError(
        "The fit did not converge. Give large columns a center and scale under [columns], "
        "drop collinear terms, or raise the prior precision."
    )


def fit_map(likelihood: Likelihood, Lambda: Array) -> tuple[Array, Array]:
    """theta_hat, which minimises -log L(θ) + ½ θ'Λθ, and A_hat, the Hessian there."""

    def objective(theta: Array) -> Derivatives:
        value, gradient, hessian = likelihood.derivatives(theta)
        pull = Lambda @ theta
        return value + float(theta @ pull) / 2, gradient + pull, hessian + Lambda

    with np.errstate(all="ignore"):
        start = likelihood.start(Lambda)
    theta, A = minimise(objective, newton_step, start, tolerance=likelihood.tolerance)
    return theta, (A + A.T) / 2

"""Cheap steps towards the minimum, for data on which each exact Hessian is dear."""

from collections.abc import Callable

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Derivatives


def approach(
    objective: Callable[[Array], Derivatives],
    theta: Array,
    value: float,
    gradient: Array,
    covariance: Array,
    tolerance: float,
) -> Array:
    """BFGS from a rough inverse Hessian. It gives up, at its best point, when a step fails.

    scipy's BFGS stops on the gradient's size, which depends on the units of the columns.
    """
    previous = 0.0
    for _ in range(40):
        step = -covariance @ gradient
        decrement = -float(gradient @ step)
        if decrement**2 < 0.2 * tolerance * previous:  # at this rate, the step ends the work
            return theta + step
        previous = decrement
        for _ in range(3):
            new_value, new_gradient, _ = objective(theta + step)
            if new_value <= value + 1e-12 * abs(value):
                break
            step /= 4
        else:
            break
        change = new_gradient - gradient
        if (bend := step @ change) > 0:
            projection = np.eye(len(theta)) - np.outer(step, change) / bend
            covariance = projection @ covariance @ projection.T + np.outer(step, step) / bend
        theta, value, gradient = theta + step, new_value, new_gradient
    return theta

"""What the coordinator learns of a summed polynomial. All of it is linear in the coefficients."""

from typing import NamedTuple

import numpy as np

from bfi_flower.methods.polynomial.sizes import degree, shared_terms
from bfi_flower.methods.polynomial.start import Start
from bfi_flower.methods.polynomial.tensor import evaluate, from_coefficients
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study


class Opened(NamedTuple):
    """Derivatives in the chart, each knot's taken at that knot's own point of the start."""

    values: Array  # one for each knot
    gradients: Array  # a row for each of `start.knots`: one, or two with a random intercept
    hessian: Array  # the knots' Hessians, added up with `start.weights`


def derivatives_at(study: Study, start: Start, polynomial: Array) -> Opened:
    """What is opened of a summed polynomial, worked out in floats."""
    rows = polynomial.reshape(len(start.points), -1)
    at_knots = (
        evaluate(from_coefficients(numbers, shared_terms(study), degree(study)), point[None])
        for numbers, point in zip(rows, start.points, strict=True)
    )
    values, gradients, hessians = map(np.concatenate, zip(*at_knots, strict=True))
    return Opened(values, gradients[start.knots], np.tensordot(start.weights, hessians, 1))

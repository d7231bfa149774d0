"""The two vectors that a site sends in trustee mode. Both add up over sites.

The trustee sees the sum of `parabola`, which holds, in this order:

1. One if the site could not write its numbers, which are then all zero; else zero.
2. The counts of the family's `Barrier`, such as a Weibull's events; or else one zero.
3. For each sd of the `grid`, the coefficients of a polynomial of degree 2 in the terms that are not
   per site. For a linear model with a random intercept, the numbers of `mixed_linear` instead.

Nobody sees the sum of `polynomial`. It holds, for each sd of the grid, the coefficients of a
polynomial of `degree(study)`, in the order of `tensor.coefficients`.
"""

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.tensor import monomial_count
from bfi_flower.methods.polynomial.vector import degrees, grid
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study

FAILED = 0
RESCALE = "Give very large or small columns, and times, a center and scale under [columns]."


def shared_terms(study: Study) -> int:
    return int((~study.own).sum())


def degree(study: Study) -> int:
    """The polynomial's degree: 4, or 3 for many terms, or 0 where a site sends none."""
    return max(degrees(study), default=0)


def header(study: Study) -> int:
    """How many numbers of a `parabola` come before its coefficients."""
    barrier = Chart.of(study).barrier
    return 1 + (len(barrier.gaps) if barrier else 1)


def counts_in(study: Study, parabola: Array) -> Array:
    return np.asarray(parabola[1 : header(study)], dtype=float)


def parabola_size(study: Study) -> int:
    return header(study) + len(grid(study)) * monomial_count(shared_terms(study), 2)


def polynomial_size(study: Study) -> int:
    return len(grid(study)) * monomial_count(shared_terms(study), degree(study))


def by_sd(study: Study, parabola: Array) -> Array:
    """The numbers of a summed `parabola`, in a row for each sd of the grid."""
    if parabola[FAILED]:
        raise FitError(f"A site's numbers were too large for its polynomial. {RESCALE}")
    return np.asarray(parabola[header(study) :], dtype=float).reshape(len(grid(study)), -1)

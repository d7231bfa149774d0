"""The vector that a site sent for each degree. It holds, in this order:

1. One if the site could not write this polynomial, and all the rest is zero; else zero.
2. For the Weibull, the number of events; else zero.
3. For each sd of the grid, the coefficients of a polynomial in the terms that are not per site.
   Those of degree 3 follow those of a parabola. For a linear model with a random intercept, the
   numbers of `mixed_linear` take their place.
"""

from bfi_flower.methods.polynomial import mixed_linear
from bfi_flower.methods.polynomial.tensor import monomial_count
from bfi_flower.methods.polynomial.vector import degrees, grid
from bfi_flower.study.exact_fits import is_mixed_linear
from bfi_flower.study.study import Study

HEADER = 2
DEGREES = {"degree 3": 3, "degree 4": 4}  # by the name of the block, and of its one field


def degrees_sent(study: Study) -> tuple[int, ...]:
    if study.method != "refined" or study.is_follow_up:
        return ()
    return (3,) if is_mixed_linear(study) else degrees(study)


def carried(degree: int) -> tuple[int, ...]:
    """The degrees of the polynomials in the vector of this degree."""
    return (2, 3) if degree == 3 else (degree,)


def size(study: Study, degree: int) -> int:
    shared = int((~study.own).sum())
    if is_mixed_linear(study):
        return HEADER + len(grid(study)) * mixed_linear.size(shared)
    return HEADER + len(grid(study)) * sum(monomial_count(shared, k) for k in carried(degree))

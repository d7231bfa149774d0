"""Which polynomials a study asks of a site: their degrees, and the sds of a random intercept."""

from bfi_flower.limits import MAX_RANDOM_TERMS
from bfi_flower.study.exact_fits import is_least_squares, is_mixed_linear
from bfi_flower.study.study import Study

_MOST_TERMS = {3: 100, 4: 30}  # 176,851 and 46,376 coefficients
_MOST_RANDOM_TERMS = {3: MAX_RANDOM_TERMS, 4: 18}  # about as many numbers, over the whole grid

# The sds of a random intercept, on the scale of the linear predictor. In a linear model they are
# ratios to the error sd, which no unit affects, and which can be larger.
GRID = (0.0, 0.04, 0.08, 0.15, 0.27, 0.45, 0.75, 1.25, 2.1)
_RATIOS = (*GRID, 3.5, 6.0, 10.0)


def grid(study: Study) -> tuple[float, ...]:
    """The sds for which a site sends a polynomial: only zero, without a random intercept."""
    if not study.random.any():
        return GRID[:1]
    return _RATIOS if is_mixed_linear(study) else GRID


def degrees(study: Study) -> tuple[int, ...]:
    """The degrees that the number of terms allows: (3, 4), or (3,) for many terms, or none.

    None is needed for a linear model, unless its variance is per site or its intercept is random.
    None is possible with no shared term, or with too many.
    """
    shared = int((~study.own).sum())
    if is_mixed_linear(study):
        return (3,)
    if not shared or is_least_squares(study):
        return ()
    most = _MOST_RANDOM_TERMS if study.random.any() else _MOST_TERMS
    return tuple(degree for degree in most if shared <= most[degree])

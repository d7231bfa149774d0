"""Which polynomials a study asks of a site: their degrees, and the sds of a random intercept."""

from bfi_flower.errors import StudyError
from bfi_flower.study.exact_fits import is_least_squares, is_mixed_linear
from bfi_flower.study.study import Study

_MOST_TERMS = {3: 100, 4: 30}  # 176,851 and 46,376 coefficients
_MOST_RANDOM_TERMS = {3: 50, 4: 18}  # about as many numbers, over the whole grid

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
    None is possible with no shared term, or with too many. Raises StudyError for a
    random term that the polynomials cannot carry.
    """
    shared = int((~study.own).sum())
    if study.random.any():
        _check_random(study, shared)
    if is_mixed_linear(study):
        return (3,)
    if not shared or is_least_squares(study):
        return ()
    most = _MOST_RANDOM_TERMS if study.random.any() else _MOST_TERMS
    return tuple(degree for degree in most if shared <= most[degree])


def _check_random(study: Study, shared: int) -> None:
    if (study.random != study.model.level).any():
        raise StudyError(
            'In trustee mode only the Intercept, or the whole log_rate, can be "random". Let the '
            'other terms vary by "site", or use mode = "sealed".'
        )
    if is_mixed_linear(study) and study.varies_by[-1]:
        raise StudyError(
            "In trustee mode a linear model with a random intercept needs one variance for all "
            'sites. Take the variance out of [heterogeneity], or use mode = "sealed".'
        )
    if shared > _MOST_RANDOM_TERMS[3]:
        raise StudyError(
            f"In trustee mode a model with a random intercept can have {_MOST_RANDOM_TERMS[3]} "
            'terms. Drop some, or use mode = "sealed".'
        )

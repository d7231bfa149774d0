"""Which polynomials a study asks of a site: their degrees, and the sds of a random intercept."""

from bfi_flower.limits import MAX_RANDOM_TERMS
from bfi_flower.study.study import Study

_MOST_TERMS = {3: 100, 4: 30}  # 176,851 and 46,376 coefficients
_MOST_RANDOM_TERMS = {3: MAX_RANDOM_TERMS, 4: 18}  # about as many numbers, over the whole grid


def grid(study: Study) -> tuple[float, ...]:
    """The sds for which a site sends a polynomial: only zero, without a random intercept."""
    return study.model.family.random_sds if study.random.any() else (0.0,)


def degrees(study: Study) -> tuple[int, ...]:
    """The degrees that the number of terms allows: (3, 4), or (3,) for many terms, or none.

    None is possible with no shared term, or with too many. The family may need none.
    """
    shared, wanted = int((~study.own).sum()), study.model.family.degrees(study.own, study.random)
    most = _MOST_RANDOM_TERMS if study.random.any() else _MOST_TERMS
    return tuple(degree for degree in wanted if 0 < shared <= most[degree])

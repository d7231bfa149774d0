"""The estimate from the sums of the sites' polynomials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.formats.first_protocol.minimum import Objective
from bfi_flower.formats.first_protocol.trust import Step, is_doubtful, step_to
from bfi_flower.formats.first_protocol.vectors import HEADER, carried
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.linear_result import reml_fit
from bfi_flower.methods.polynomial.site_sd import Minimum, RandomIntercept, best_sd
from bfi_flower.methods.polynomial.sizes import RESCALE
from bfi_flower.methods.polynomial.tensor import from_coefficients, monomial_count
from bfi_flower.methods.polynomial.vector import grid
from bfi_flower.models.linalg import Array
from bfi_flower.study.exact_fits import is_mixed_linear
from bfi_flower.study.study import Study

_MOST_ROUNDING = 0.3  # standard errors, by a bound that is seldom near

Solution = tuple[Minimum, RandomIntercept | None]


@dataclass(frozen=True)
class PolynomialFit:
    posterior: Posterior  # as it is reported, so with s² itself under `variance = "r-bfi"`
    degree: int
    step: Step  # from the degree below
    doubtful: bool  # whether it may be over half a standard error from the fit on all patients
    random: RandomIntercept | None
    fell_back: str | None = None  # cause and fix, as sentences, if a higher open degree is not used


def fit_polynomials(
    study: Study,
    layout: Layout,
    Lambda: Array,
    sums: Mapping[int, Sequence[Array]],
    start: Array | None,
) -> PolynomialFit:
    """The MAP by the highest degree whose sum has a minimum, or a FitError.

    `layout` has one site for each group and no own terms, and `Lambda` is the prior on its terms.
    `sums` holds, for each degree that was opened, each group's sum of the vectors. `start`
    is the closed forms' θ, however poor, or None.
    """
    totals = {degree: np.array(sums[degree], dtype=float) for degree in sorted(sums)}
    if is_mixed_linear(study):
        best, exact = reml_fit(study, layout, list(totals[3]))
        return PolynomialFit(best.posterior, 3, Step(0.0, 0.0), exact.beyond_grid, exact)

    starts = [np.zeros(len(layout.names))] if start is None else [start, np.zeros_like(start)]
    found: dict[int, Solution] = {}
    faults: dict[int, FitError] = {}
    for opened, total in totals.items():
        for degree in carried(opened):
            try:
                found[degree] = _solve(study, layout, Lambda, degree, total, starts)
                starts.insert(0, found[degree][0].posterior.theta)
            except FitError as fault:
                faults[degree] = fault
    degree = max(found, default=2)
    if degree == 2:  # no better than the closed forms
        raise faults[min(totals)]
    best, random = found[degree]
    fits = {k: minimum.posterior for k, (minimum, _) in found.items()}
    why = str(faults[max(totals)]) if degree < max(totals) else None
    doubtful = bool(why or is_doubtful(degree, fits) or (random and random.beyond_grid))
    step = step_to(degree, fits)
    return PolynomialFit(best.posterior, degree, step, doubtful, random, why)


def _by_sd(study: Study, total: Array) -> Array:
    """The groups' numbers for each sd of the grid."""
    if total[:, 0].any():
        raise FitError(f"A site's numbers were too large for its polynomial. {RESCALE}")
    return total[:, HEADER:].reshape(len(total), len(grid(study)), -1).swapaxes(0, 1)


def _solve(
    study: Study, layout: Layout, Lambda: Array, degree: int, total: Array, starts: list[Array]
) -> Solution:
    """From the vector that carries the polynomials of this degree."""
    terms, minima = len(layout.terms), dict[float, Minimum]()
    count = monomial_count(terms, degree)
    place = slice(count) if degree == 2 else slice(-count, None)
    for sd, numbers in zip(grid(study), _by_sd(study, total), strict=True):
        tensors = [from_coefficients(each[place], terms, degree) for each in numbers]
        objective = Objective(layout, Lambda, Chart.of(study), tensors, total[:, 1])
        if minimum := objective.minimum(starts):
            if objective.rounding(minimum) > _MOST_ROUNDING:
                raise FitError(f"The sum of degree {degree} is lost in rounding. {RESCALE}")
            minima[sd] = minimum
            starts = [minimum.posterior.theta, *starts]
    if not study.random.any() and minima:
        return minima[0.0], None
    if len(minima) > len(grid(study)) / 2:
        return best_sd(list(minima), list(minima.values()), in_error_sds=False)
    raise FitError(
        f"The sum of degree {degree} has no minimum: the sites are too small for this model, a "
        "term is barely determined, or a column lies far from zero. Drop or merge rare terms, "
        'give such a column a center under [columns], or use mode = "sealed".'
    )

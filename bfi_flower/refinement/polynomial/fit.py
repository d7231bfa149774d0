"""The coordinator's side: the estimate from the sums of the sites' polynomials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.gaussian import without_variance
from bfi_flower.models.linalg import Array
from bfi_flower.refinement.polynomial.chart import Chart
from bfi_flower.refinement.polynomial.minimum import Minimum, Objective
from bfi_flower.refinement.polynomial.mixed_linear import restricted_minimum
from bfi_flower.refinement.polynomial.site_sd import RandomIntercept, best_sd
from bfi_flower.refinement.polynomial.tensor import from_coefficients
from bfi_flower.refinement.polynomial.vector import HEADER, grid, is_mixed_linear
from bfi_flower.study.study import Study

Solution = tuple[Minimum, RandomIntercept | None]


@dataclass(frozen=True)
class PolynomialFit:
    posterior: Posterior  # as it is reported, so with s² itself under `variance = "r-bfi"`
    degree: int
    gap: float  # from the degree below, or else from `start`, in standard errors; inf if neither
    doubtful: bool  # whether it may be over half a standard error from the fit on all patients
    random: RandomIntercept | None
    negative_log_likelihood: float  # up to a constant of the outcome; REML if linear and random
    fell_back: str | None = None  # why a higher degree that was open is not used


def fit_polynomials(
    study: Study,
    layout: Layout,
    Lambda: Array,
    sums: Mapping[int, Sequence[Array]],
    start: Array | None,
) -> PolynomialFit:
    """The MAP by the highest degree whose sum has a minimum, or a FitError.

    `layout` has one site for each group and no own terms, and `Lambda` is the prior on its terms.
    `sums` holds, for each degree that was opened, each group's sum of `site_polynomials`. `start`
    is the closed forms' θ, however poor, or None.
    """
    totals = {degree: np.array(sums[degree], dtype=float) for degree in sorted(sums)}
    written = {degree: total for degree, total in totals.items() if not total[:, 0].any()}
    if not written:
        raise FitError(
            "A site could not write its polynomial, as its numbers were too large. Give large "
            "columns and times a center and scale under [columns]."
        )
    if is_mixed_linear(study):
        return _mixed_linear(study, layout, Lambda, written[3])

    starts = [np.zeros(len(layout.names))] if start is None else [start, 0 * start]
    found: dict[int, Solution] = {}
    for degree, total in written.items():
        if solution := _solve(study, layout, Lambda, degree, total, starts):
            found[degree] = solution
            starts.insert(0, solution[0].posterior.theta)
    if not found:
        raise FitError(
            "The sum of the sites' polynomials has no minimum: the sites are too small for this "
            "model, or a term is barely determined. Drop or merge rare terms, raise "
            'combined_precision, or use mode = "sealed".'
        )
    degree = max(found)
    best, random = found[degree]
    below = found[degree - 1][0].posterior.theta if degree - 1 in found else start
    gap = np.inf if below is None else np.abs((best.posterior.theta - below) / best.posterior.sd)
    gap = float(np.max(gap))
    why = None if degree == max(sums) else f"the sum of degree {max(sums)} has no minimum"
    return PolynomialFit(best.posterior, degree, gap, gap > 1, random, best.misfit, why)


def _by_sd(study: Study, total: Array) -> Array:
    """The groups' numbers for each sd of the grid."""
    return total[:, HEADER:].reshape(len(total), len(grid(study)), -1).swapaxes(0, 1)


def _solve(
    study: Study, layout: Layout, Lambda: Array, degree: int, total: Array, starts: list[Array]
) -> Solution | None:
    minima: dict[float, Minimum] = {}
    for sd, numbers in zip(grid(study), _by_sd(study, total), strict=True):
        tensors = [from_coefficients(each, len(layout.terms), degree) for each in numbers]
        objective = Objective(layout, Lambda, Chart.of(study), tensors, total[:, 1])
        if minimum := objective.minimum(starts):
            minima[sd] = minimum
            starts = [minimum.posterior.theta, *starts]
    if not study.random.any():
        return (minima[0.0], None) if minima else None
    if len(minima) < 3:
        return None
    return best_sd(list(minima), list(minima.values()), in_error_sds=False)


def _mixed_linear(study: Study, layout: Layout, Lambda: Array, total: Array) -> PolynomialFit:
    r_bfi = study.model.r_bfi
    Lambda = without_variance(Lambda) if r_bfi else Lambda
    minima = [restricted_minimum(layout, Lambda, numbers) for numbers in _by_sd(study, total)]
    best, random = best_sd(grid(study), minima, in_error_sds=True)
    posterior = best.posterior.as_r_bfi() if r_bfi else best.posterior
    return PolynomialFit(posterior, 3, 0.0, random.beyond_grid, random, best.misfit)

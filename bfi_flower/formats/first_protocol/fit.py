"""The estimate from the sums of the sites' polynomials, and how far it can be trusted.

The limits of that trust were set on generated federations.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.formats.first_protocol.vectors import HEADER, carried
from bfi_flower.inference.joint import joint_map
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.site_sd import Minimum, RandomIntercept, best_sd
from bfi_flower.methods.polynomial.sizes import RESCALE
from bfi_flower.methods.polynomial.tensor import (
    RESOLUTION,
    evaluate,
    from_coefficients,
    monomial_count,
    substituted,
)
from bfi_flower.methods.polynomial.trustee_fit import reml_fit
from bfi_flower.methods.polynomial.vector import grid
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Derivatives, Likelihood
from bfi_flower.study.exact_fits import is_mixed_linear
from bfi_flower.study.study import Study

_MOST_STEPS = 100  # a descent that takes more is falling off a polynomial that has no minimum
_WIDEST_GAP = 1.25  # standard errors; the distance from the pooled fit is mostly a fifth of it
_NARROW_GAP, _SHRINKS = 0.7, 3.0  # a gap between the two must be this many times below the last
_SD_CHANGE = {3: 0.22, 4: 0.25}
_MOST_ROUNDING = 0.3  # standard errors, by a bound that is seldom near

Solution = tuple[Minimum, RandomIntercept | None]


class Sum(Likelihood):
    """One group's polynomial, as a likelihood in θ.

    With uncentred columns the powers of θ nearly cancel, and the rounding would mislead the
    solver. So the polynomial is first rewritten in powers of the distance from `near`.
    """

    def __init__(self, S: Array, events: float, chart: Chart, near: Array) -> None:
        self._events, self._chart, self._near = events, chart, near
        self._centre = chart.phi(near)
        self._S = substituted(S, self._centre, np.eye(len(near)))

    def start(self, Lambda: Array) -> Array:
        return self._near

    def derivatives(self, theta: Array) -> Derivatives:
        values, gradients, H = evaluate(self._S, (self._chart.phi(theta) - self._centre)[None])
        return self._chart.in_theta(theta, (values[0], gradients[0], H[0]), self._events)


@dataclass
class Objective:
    """The sum over the groups of their polynomials, plus the prior."""

    layout: Layout
    Lambda: Array
    chart: Chart
    tensors: list[Array]
    events: Array

    def minimum(self, starts: Iterable[Array]) -> Minimum | None:
        """From the first start that leads to one. Far from the data the sum is not convex."""
        for start in starts:
            try:
                with np.errstate(all="ignore"):
                    return self._descend(self._descend(start).posterior.theta)
            except (FitError, np.linalg.LinAlgError):
                continue
        return None

    def rounding(self, found: Minimum) -> float:
        """About how many standard errors the rounding of the coefficients may move a minimum.

        The powers of θ nearly cancel for a column whose mean is thousands of times its sd.
        """
        index, posterior, worst = self.layout.index, found.posterior, 0.0
        for S, theta, sd in zip(
            self.tensors, posterior.theta[index], posterior.sd[index], strict=True
        ):
            phi = np.abs(self.chart.phi(theta))
            sd_of_phi = sd * np.where(self.chart.logged, phi, self.chart.scale)
            _, gradient, H = evaluate(np.abs(S) * np.finfo(float).eps + RESOLUTION, phi[None])
            worst = max(worst, gradient[0] @ sd_of_phi, sd_of_phi @ H[0] @ sd_of_phi)
        return worst

    def _descend(self, start: Array) -> Minimum:
        layout = self.layout
        groups = zip(self.tensors, self.events, start[layout.index], strict=True)
        sums = [Sum(S, events, self.chart, near) for S, events, near in groups]
        found = joint_map(layout, sums, self.Lambda, start, _MOST_STEPS)
        return Minimum.at(found, sums, self.Lambda)


class Step(NamedTuple):
    """From one degree to the next; infinite if either has no minimum."""

    gap: float = np.inf  # the largest change of an estimate, in standard errors
    sd_change: float = np.inf  # the largest share by which one standard error exceeds the other


def step_to(degree: int, fits: Mapping[int, Posterior]) -> Step:
    if degree not in fits or degree - 1 not in fits:
        return Step()
    high, low = fits[degree], fits[degree - 1]
    gap = np.abs((high.theta - low.theta) / high.sd).max()
    return Step(float(gap), float(np.expm1(np.abs(np.log(high.sd / low.sd)).max())))


def is_doubtful(degree: int, fits: Mapping[int, Posterior]) -> bool:
    """Whether the fit of this degree may lie over half a standard error from the pooled one."""
    last, limit = step_to(degree, fits), _WIDEST_GAP
    if degree == 4:
        before = step_to(3, fits).gap
        limit = np.clip(before / _SHRINKS if np.isfinite(before) else 0.0, _NARROW_GAP, limit)
    return bool(last.gap > limit or last.sd_change > _SD_CHANGE[degree])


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

"""What a comparison holds, and the intervals of a total against what was expected of it."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtri

_TAIL = 0.025
Z = float(ndtri(1 - _TAIL))


@dataclass(frozen=True)
class Figure:
    """An estimate with its 95% interval."""

    estimate: float
    lower: float
    upper: float

    @classmethod
    def normal(cls, estimate: float, se: float) -> "Figure":
        return cls(float(estimate), float(estimate - Z * se), float(estimate + Z * se))


@dataclass(frozen=True)
class Total:
    """A count with its ratio to the expected one, or a mean with its difference from that."""

    name: str
    observed: float
    expected: float
    ratio: Figure | None = None
    difference: Figure | None = None


@dataclass(frozen=True)
class Group:
    """Rows with about the same prediction. Its figures are totals for events, and else means."""

    rows: int
    observed: float
    expected: float


@dataclass
class Comparison:
    site: str
    patients: int
    included: bool  # whether the site is among those of the result
    events: int | None = None  # of a survival outcome, over all follow-up
    totals: list[Total] = field(default_factory=list)
    calibration_intercept: Figure | None = None
    calibration_slope: Figure | None = None
    groups: list[Group] = field(default_factory=list)  # from the lowest predictions upward
    effects: dict[str, Figure] = field(default_factory=dict)  # shrunken, on the terms' own scale
    notes: list[str] = field(default_factory=list)


def of_count(name: str, observed: float, expected: float, dispersion: float = 1.0) -> Total:
    """With Garwood's exact Poisson interval. A `dispersion` above 1 widens it by its root."""
    shape = observed / dispersion
    lower = gammaincinv(shape, _TAIL) if observed else 0.0
    upper = gammaincinv(shape + 1, 1 - _TAIL)
    return _as_ratio(name, observed, expected, lower * dispersion, upper * dispersion)


def of_share(name: str, observed: float, expected: float, n: int) -> Total:
    """With Clopper and Pearson's interval, which is cautious where the patients' risks differ."""
    lower = betaincinv(observed, n - observed + 1, _TAIL) if observed else 0.0
    upper = betaincinv(observed + 1, n - observed, 1 - _TAIL) if observed < n else 1.0
    return _as_ratio(name, observed, expected, n * lower, n * upper)


def of_mean(name: str, observed: float, expected: float, variance: float, n: int) -> Total:
    difference = Figure.normal(observed - expected, np.sqrt(variance / n))
    return Total(name, float(observed), float(expected), difference=difference)


def _as_ratio(name: str, observed: float, expected: float, lower: float, upper: float) -> Total:
    ratios = (float(each / expected) for each in (observed, lower, upper))
    return Total(name, float(observed), float(expected), Figure(*ratios) if expected > 0 else None)

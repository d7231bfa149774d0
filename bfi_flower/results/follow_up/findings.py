"""What a follow-up study adds to a result, and its entry `validation` in the result file."""

from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

from pydantic import ConfigDict, Field, SerializerFunctionWrapHandler

from bfi_flower.inference.stored import without_empty

Size = Annotated[float, Field(ge=0)]
Pair = tuple[Size, Size]  # the untreated, and the treated


class _Checked:
    __pydantic_config__: ClassVar = ConfigDict(allow_inf_nan=False, extra="forbid")


@dataclass(frozen=True)
class Figure(_Checked):
    estimate: float
    sd: Size | None = None  # of a ratio's logarithm, and of the log odds of an AUC


@dataclass(frozen=True)
class SitePerformance(_Checked):
    n: Size
    figures: dict[str, Figure]


@dataclass(frozen=True)
class RiskGroup(_Checked):
    """One point of the calibration plot."""

    n: Annotated[float, Field(gt=0)]
    events: Size
    predicted: Size


@dataclass(frozen=True)
class ChiSquare(_Checked):
    statistic: Size
    df: Annotated[int, Field(ge=1)]


@dataclass(frozen=True)
class Baseline(_Checked):
    """The cumulative hazard at the study's times, of a patient whose design row is `centre`.

    That is about the mean row among the events, whose hazard hardly depends on the coefficients.
    """

    times: tuple[Size, ...]
    hazard: tuple[Size, ...]
    variance: tuple[Size, ...]
    centre: tuple[float, ...]

    def __post_init__(self) -> None:
        if not 0 < len(self.times) == len(self.hazard) == len(self.variance):
            raise ValueError("a baseline needs one hazard and one variance for each time")


@dataclass(frozen=True)
class TreatmentEffect(_Checked):
    effects: dict[str, Figure]
    n: Pair
    effective_n: Pair
    balance: dict[str, tuple[float, float]]  # standardised differences, before and after weighting
    overlap: tuple[Pair, ...]  # rows by twentieth of the propensity; empty in a trial
    df: dict[str, Size] = field(default_factory=dict)  # by effect, under clustered errors


@dataclass(frozen=True)
class Outlook:
    """What `confirm` needs of a follow-up, for each parameter that is not per site."""

    anchor: tuple[float, ...]  # for the next follow-up
    error_change: tuple[float, ...]  # the most share by which its step changes the standard error
    per_error: tuple[float, ...]  # the same for a step of one standard error in each level


@dataclass(frozen=True)
class FollowUp:
    # Other keys are ignored in reading, since the file also has each of `figures` as a key.
    __pydantic_config__: ClassVar = ConfigDict(allow_inf_nan=False, extra="ignore")

    # Of the Newton step: distance, log_likelihood, anchor_log_likelihood and aic.
    fit: dict[str, float] = field(default_factory=dict)
    cut_short: bool = False  # whether the estimate stops short of the full step
    robust_sd: dict[str, Size] = field(default_factory=dict)
    df: tuple[Size, ...] | None = None  # of Student's t by parameter, if intervals are not normal
    outlook: Annotated[Outlook | None, Field(exclude=True)] = field(default=None, compare=False)
    # Of the anchor's predictions.
    apparent: bool = False
    performance: dict[str, Figure] = field(default_factory=dict)
    calibration: tuple[RiskGroup, ...] = ()
    by_site: dict[str, SitePerformance] = field(default_factory=dict)
    proportional_hazards: dict[str, ChiSquare] = field(default_factory=dict)
    proportional_odds: dict[str, ChiSquare] = field(default_factory=dict)
    baseline: Baseline | None = None
    treatment: TreatmentEffect | None = None

    @property
    def is_whole(self) -> bool:
        """Whether it has a treatment effect, or else all the figures of the Newton step."""
        needed = {"distance", "log_likelihood", "anchor_log_likelihood", "aic"}
        return bool(self.treatment) or needed.issubset(self.fit)

    def figures(self) -> dict[str, float]:
        """Each single number by its name."""
        numbers = self.fit | {name: each.estimate for name, each in self.performance.items()}
        if self.treatment:
            numbers["effective_sample_size"] = sum(self.treatment.effective_n)
            numbers |= {name: each.estimate for name, each in self.treatment.effects.items()}
        return numbers


def with_figures(found: FollowUp, write: SerializerFunctionWrapHandler) -> dict[str, Any]:
    """Write a follow-up with its single numbers first, where other programs find them by name."""
    return found.figures() | without_empty(found, write)

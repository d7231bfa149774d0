"""The interface of a family. Other code asks a family to do a thing, and not what kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.families.inputs import Observations, Settings
from bfi_flower.families.meat import Meat
from bfi_flower.families.working_prior import Coordinates, Problem
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.solver import Likelihood, fit_map

Link = Callable[[Array], tuple[Array, Array]]  # from means to another scale, with the derivative
Weighting = Callable[[Observations, Array], Array]  # from the rows and θ to a weight for each row


class RowWeights(NamedTuple):
    """What each row counts for in a fit's theta_hat and A_hat."""

    curvature: Array  # w: A_hat holds Σ w xx'. For a survival family, the expected events
    residuals: Array  # r: Lambda theta_hat is Σ r x. The rows of a spell share theirs
    baseline: list[Array]  # further columns b, of which A_hat holds Σ w xb'


class Family(ABC):
    """A kind of regression model, in θ = (the design's coefficients, then `terms`).

    The defaults suit events whose rate is the exponential of the linear predictor η. A new family
    mostly extends `Binary`, `GLM` or `ParametricHazard`, and gives only what these leave abstract.
    """

    # Its words.
    name: str  # in a study
    title: str  # in a methods paragraph
    ratio: str | None = None  # what exp(coefficient) is called
    effect = "estimate"  # what an effect is called where there is no ratio
    mean_name = "rate"  # what the outcome's mean is called
    size_name = "row"  # what a site's size is counted in
    assumption = ""  # what its own errors take for granted, where real data often differ
    note = ""  # for the legend of the coefficients
    hazard_name = "cause-specific hazard"  # what it models where causes compete

    # Its settings and its outcome.
    setting: str | None = None  # its key under [survival]
    errors = "model"  # what a study has unless it sets `errors`
    needs: str | None = None  # an example of that key, where it has no default
    takes_strata = False
    likes_unit_time = False  # whether its terms are well behaved only with times near 1
    terms: tuple[str, ...] = ()  # its parameters beside the coefficients
    has_baseline = False  # whether those terms, or the likelihood, take the intercept's place
    together: str | None = None  # their name, if they can vary between sites only as a whole
    is_ordered = False  # whether the outcome has three or more levels, in order
    transforms: tuple[str, ...] = ()  # the forms of a measured outcome, which also has a unit
    event_levels: tuple[str, ...] = ()  # the default levels of an outcome that is an event
    rare_outcomes: tuple[int, ...] = (1,)  # the levels that can stand out; else 1 for any event
    is_overdispersed = False  # whether its `terms` only add to the variance of a count
    pieces = 0  # of time, whose events the fit gives away
    least_events = 0  # that a site needs to add anything to the likelihood

    # How its likelihood bends.
    steepness = 1.0  # about how much the log of a row's curvature changes if η does by 1
    is_log_linear = False  # whether that curvature is exactly in proportion to exp η
    usual_weight = 1.0  # in the curvature, of a row that tells much
    bias_margin = 1.0  # the factor on the index of the closed forms' bias
    overshoot = 1.25  # how far a few patients can throw a small site's fit, in the step's doubt
    pulled_terms: tuple[str, ...] = ()  # which small sites all expect near 0, and so err alike in
    has_curved_ridge = False  # whether log_rate and log_shape lie on one, far from t = 1
    coordinates = Coordinates()  # of its `terms` in the polynomial
    # The sds of a random intercept that a site tries, on the scale of the linear predictor.
    random_sds: tuple[float, ...] = (0.0, 0.04, 0.08, 0.15, 0.27, 0.45, 0.75, 1.25, 2.1)

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @property
    def level(self) -> Array:
        """The change of its `terms` that adds 1 to each row's linear predictor, or zeros."""
        return np.array([name.split("[")[0] == "log_rate" for name in self.terms], dtype=float)

    def describe(self, formula: str, *details: str) -> str:
        """Returns the model in words, for a methods paragraph."""
        return f"{self.title} ({'; '.join([formula, *details])})"

    def describe_prior(self, clause: str) -> str:
        """Returns the clause on the prior, with what this family has to add to it."""
        return clause

    def shown_formula(self, formula: str) -> str:
        """Returns the formula as a report shows it."""
        return formula

    def describe_causes(self, others: str) -> str:
        """Returns a sentence on how the fit treats the competing causes `others`."""
        return f"Follow-up ends at a competing cause ({others}), so hazards are cause-specific."

    def check_outcome(self, has_entry: bool) -> None:  # noqa: B027
        """Raises StudyError if the outcome has a form that this family alone cannot take."""

    def check_treatment(self) -> None:
        """Raises StudyError unless [treatment] gives an effect for this family."""
        if len(self.terms) > 1:
            raise StudyError(
                f"[treatment] does not cover the {self.name} family. For a hazard ratio use "
                'family = "cox", or "exponential".'
            )

    def check_rows(self, purpose: str) -> None:  # noqa: B027
        """Raises StudyError if its result says nothing of rows. `purpose` follows "to"."""

    def impossible(self, y: Array, stop: Array | None) -> Iterator[tuple[Mask, str]]:
        """Yields rows whose outcome (for survival, whose time) cannot be, with cause and fix."""
        yield from ()

    # Fitting.

    @abstractmethod
    def likelihood(self, rows: Observations, weights: Array | None = None) -> Likelihood:
        """Returns the likelihood of any rows, even one. A row of weight 2 counts twice."""

    def fit(self, rows: Observations, Lambda: Array) -> tuple[Array, Array]:
        """Returns theta_hat and A_hat under the prior precision `Lambda`, or raises FitError."""
        return fit_map(self.likelihood(rows).estimable(), Lambda)

    def curvature_slope(self, eta: Array) -> Array:
        """Returns the derivative in η of the log of a row's curvature, or 0 if η does not tell."""
        return np.full(len(eta), float(self.is_log_linear))

    def trusted_share(self, further: Array, step: Array) -> float:
        """Returns the share of a Newton step that its `terms` can be trusted with, from there."""
        return 1.0

    def fault(self, further: Array) -> str | None:
        """Returns why these values of its `terms` are no model of all patients, if they are not."""
        return None

    def check_estimate(self, theta: Array) -> None:  # noqa: B027
        """Raises DataError for an estimate that no rows can give."""

    def log_constant(self, y: Array) -> float:
        """Returns what `likelihood` leaves out of the log-likelihood in recorded units."""
        return 0.0

    def bounded(self, rows: Observations, Lambda: Array, own: Mask) -> tuple[Likelihood, Array]:
        """Returns a likelihood that a polynomial can follow, and the prior that goes with it."""
        return self.likelihood(rows), Lambda

    def degrees(self, own: Mask, random: Mask) -> tuple[int, ...]:
        """Returns the degrees of a polynomial for it, or none if a few sums give it exactly."""
        return 3, 4

    def adds_up_in_cells(self, has_offset: bool) -> bool:
        """Returns whether rows with the same covariates can be taken as one row with a weight."""
        return False

    @abstractmethod
    def adapt_prior(self, problem: Problem, rows: Observations) -> None:
        """Changes the polynomial's working prior to suit this family and these rows."""

    # What each row and each site counts for.

    @abstractmethod
    def row_weights(self, rows: Observations, theta: Array) -> RowWeights | None:
        """Returns the rows' weights at θ, or None if they are all the same."""

    def residuals(self, rows: Observations, theta: Array) -> Array:
        """Returns the residuals r for which a row's score in the coefficients is about r x."""
        return rows.y - self.expected(rows, theta)

    def weightings(self) -> dict[str, Weighting]:
        """Returns by name each weighting of the rows that the derivatives at an anchor hold."""
        return {"the curvature": lambda rows, theta: self.likelihood(rows).scores(theta).weights}

    @abstractmethod
    def meat(self, rows: Observations, theta: Array, Lambda: Array) -> tuple[Meat, Array]:
        """Returns the meat of robust errors at a site's own fit θ, and each row's weight in it."""

    def check_assumption(self, sites: Sequence[Observations], Lambda: Array) -> float | None:
        """Returns the true variance over that of the `assumption`, if it is clearly not 1."""
        return None

    def doubt(self, further: Array, curvature: float) -> str | None:
        """Returns a warning about these estimates of its `terms`, given a row's mean curvature."""
        return None

    def informative(self, n: float, events: float) -> float:
        """Returns how many of n patients with these events a fit's precision rests on."""
        return events

    def information(self, n: float, events: float, curvature: float) -> float:
        """Returns a site's size for the small-site rule, given its curvature in the intercept."""
        return curvature

    def variance(self, mean: float) -> float:
        """Returns the variance of a row's events, given their mean."""
        return mean

    def dispersion(self, theta: Array) -> Array:
        """Returns the error variance in θ, or in each row of θ; 1 if the family has none."""
        return np.ones(theta.shape[:-1])

    def scatter(self, theta: Array) -> Array:
        """Returns what `draw` takes as its dispersion, from θ or from each row of θ."""
        return self.dispersion(theta)

    def piece_of(self, stop: Array) -> np.ndarray:
        """Returns the number of the piece that each time falls in."""
        return np.zeros(len(stop), dtype=np.intp)

    # Prediction.

    def mean(self, eta: Array) -> Array:
        """Returns the prediction for each η: a mean, a probability or a relative hazard."""
        return np.exp(eta)

    def link(self, mean: Array) -> tuple[Array, Array]:
        """Returns the η of each mean, and its derivative in the mean."""
        return log_link(mean)

    def level_log_odds(self, eta: Array, further: Array) -> tuple[Array, Array]:
        """Returns by row the log odds of each ordered level, and its gradient in the `terms`."""
        raise StudyError(f"The {self.name} family has no ordered levels.")

    def contrasts(self) -> dict[str, Link]:
        """Returns the ratios by which two arms are compared, each with its scale."""
        return {f"{self.mean_name}_ratio": log_link}

    def expected(self, rows: Observations, theta: Array) -> Array:
        """Returns each row's expected outcome; for survival, its expected events."""
        return self.mean(rows.predictor(theta))

    def draw(self, rng: np.random.Generator, eta: Array, dispersion: Array) -> Array:
        """Returns a random outcome for each η, for imputation."""
        raise StudyError(f"The {self.name} family cannot draw an outcome. Use another family.")

    @property
    def curve(self) -> str | None:
        """What it predicts over time, once its baseline hazard is known, if anything."""
        return None

    def check_curve(self) -> None:
        """Raises StudyError, with the remedy, unless a fit gives a survival curve."""
        raise StudyError(f"The {self.name} family has no survival curve. Drop the times.")

    def check_baseline(self) -> None:  # noqa: B027
        """Raises StudyError if a baseline hazard from a follow-up would give it no curve."""


def log_link(mean: Array) -> tuple[Array, Array]:
    return np.log(mean), 1 / mean

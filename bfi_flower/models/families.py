"""The families, and what each can do. Callers ask a family; none of them tests its name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import expit

from bfi_flower.models.binomial import Binomial
from bfi_flower.models.cox import Cox
from bfi_flower.models.gaussian import Gaussian
from bfi_flower.models.glm import GLM
from bfi_flower.models.gompertz import Gompertz
from bfi_flower.models.hazard import Baseline
from bfi_flower.models.linalg import Array
from bfi_flower.models.piecewise import Piecewise
from bfi_flower.models.poisson import Poisson
from bfi_flower.models.polynomial import Polynomial
from bfi_flower.models.weibull import Weibull


@dataclass(frozen=True)
class Family:
    name: str
    title: str  # as a methods paragraph names it
    outcome: Literal["number", "binary", "count", "survival", "unknown"]
    ratio: str | None = None  # what exp(coefficient) is called
    mean: Callable[[Array], Array] = np.exp  # from the linear predictor to a prediction

    # Its likelihood: one of these four, or none where the user brings the fits.
    linear: type[Gaussian] | None = None
    glm: type[GLM] | None = None
    partial: type[Cox] | None = None
    baseline: Callable[[Any, float], Baseline] | None = None  # from its setting and the time's unit

    setting: str | None = None  # its key under [survival]
    needs: str | None = None  # an example of that key, where it has no default
    likes_unit_time: bool = False  # its parameters are well behaved only with times near 1
    takes_log_time: bool = False

    @property
    def is_survival(self) -> bool:
        return self.outcome == "survival"

    @property
    def has_events(self) -> bool:
        """Whether the outcome column is 0 or 1."""
        return self.outcome in ("binary", "survival")

    @property
    def has_likelihood(self) -> bool:
        return self.outcome != "unknown"


def _hazards(name: str, title: str, **abilities: Any) -> Family:
    return Family(name, title, "survival", "hazard ratio", **abilities)


_ALL = (
    Family("gaussian", "a linear regression", "number", mean=np.asarray, linear=Gaussian),
    Family("binomial", "a logistic regression", "binary", "odds ratio", expit, glm=Binomial),
    Family("poisson", "a Poisson regression", "count", "rate ratio", glm=Poisson),
    _hazards("cox", "a Cox model with a baseline hazard of its own", partial=Cox, setting="ties"),
    _hazards(
        "exponential",
        "an exponential proportional hazards model",
        baseline=lambda setting, unit: Piecewise(),
    ),
    _hazards(
        "weibull",
        "a Weibull proportional hazards model",
        baseline=lambda setting, unit: Weibull(),
        likes_unit_time=True,
        takes_log_time=True,
    ),
    _hazards(
        "gompertz",
        "a Gompertz proportional hazards model",
        baseline=lambda setting, unit: Gompertz(),
        likes_unit_time=True,
    ),
    _hazards(
        "piecewise",
        "a piecewise exponential model",
        baseline=lambda cuts, unit: Piecewise(list(np.divide(cuts, unit))),
        setting="cuts",
        needs="cuts = [1, 2]",
    ),
    _hazards(
        "polynomial",
        "a proportional hazards model with a polynomial log baseline hazard",
        baseline=lambda order, unit: Polynomial(order),
        setting="order",
        needs="order = 2",
        likes_unit_time=True,
    ),
    Family("custom", "a parametric model", "unknown"),
)
FAMILIES = {family.name: family for family in _ALL}

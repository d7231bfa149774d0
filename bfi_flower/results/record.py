"""All that a result holds, and the result file holds."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bfi_flower.inference.heterogeneity import LocalEstimates
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.results.caution import Caution, ranked
from bfi_flower.study.study import Study

Route = Literal["plain", "encrypted", "simulated"]


class Gap(NamedTuple):
    """How far the closed forms lie from the exact fit of a linear model."""

    distance: float  # the largest over terms, in the exact fit's standard errors
    term: str  # where it is that large
    sd_error: float  # the largest relative error of a standard error


@dataclass(frozen=True, eq=False)
class Record:
    study: Study
    digest: str
    method: str
    route: Route
    posterior: Posterior
    n: int
    events: int
    left_out: dict[str, str]
    cautions: list[Caution]
    local: LocalEstimates | None = None  # not in masked mode
    moments: tuple[Array, Array] | None = None
    closed_form: Array | None = None  # beside a refined fit
    comparison: dict[str, Array] | None = None
    policy: str | None = None  # known only in a simulation
    refused: int | None = None  # patients at the sites left out; known only in a simulation
    pooled_n: int | None = None  # patients in the comparison's pooled fit
    binary_events: int | None = None  # of a binomial outcome, which not every payload shows
    exact_gap: Gap | None = None  # beside a linear model's closed forms

    @property
    def warnings(self) -> list[str]:
        return ranked(self.cautions)

    @property
    def included(self) -> list[str]:
        return self.posterior.layout.sites

    @property
    def effects(self) -> Mask:
        """Which parameters are effects of covariates, and not intercepts or nuisance terms."""
        design, layout = self.study.model.design, self.posterior.layout
        names = {name for j, name in enumerate(design.names) if j not in design.constant}
        return np.array([term in names for term in layout.terms])[layout.term_of]

"""All that a result holds, and the result file holds."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bfi_flower.inference.heterogeneity import LocalEstimates
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.study import Study

Route = Literal["plain", "encrypted", "simulated"]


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
    warnings: list[str]
    local: LocalEstimates | None = None  # not in masked mode
    moments: tuple[Array, Array] | None = None
    closed_form: Array | None = None  # beside a refined fit
    comparison: dict[str, Array] | None = None
    policy: str | None = None  # known only in a simulation

    @property
    def included(self) -> list[str]:
        return self.posterior.layout.sites

    @property
    def effects(self) -> Mask:
        """Which parameters are effects of covariates, and not intercepts or nuisance terms."""
        design, layout = self.study.model.design, self.posterior.layout
        names = {name for j, name in enumerate(design.names) if j not in design.constant}
        return np.array([term in names for term in layout.terms])[layout.term_of]

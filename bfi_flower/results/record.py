"""All that a result holds, and the result file holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from typing import Literal

from pydantic import PositiveInt

from bfi_flower.errors import PrivacyError
from bfi_flower.inference.heterogeneity import LocalEstimates
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.stored import Count
from bfi_flower.inference.uncertainty import Uncertainty
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.results.caution import Caution, ranked
from bfi_flower.results.follow_up.findings import FollowUp
from bfi_flower.results.imputation import Imputation
from bfi_flower.results.plan import PlanTables
from bfi_flower.study.study import Study

Route = Literal["plain", "encrypted", "simulated"]
CLOSED_FORMS = 2  # the lowest degree of a Ladder
# Why a further model has no result on the plain route.
MAIN_MODEL_ONLY = "`fit_site` fits the main model alone. Use `simulate`, or run the study."


@cache
def _installed_version() -> str | None:
    try:
        return metadata.version("bfi-flower")
    except metadata.PackageNotFoundError:
        return None


@dataclass(frozen=True)
class Gap:
    """How far the closed forms lie from the exact fit of a linear model."""

    distance: float  # the largest over terms, in the exact fit's standard errors
    term: str  # where it is that large
    sd_error: float  # the largest relative error of a standard error


@dataclass(frozen=True)
class Step:
    """How a refined fit in trustee mode was reached, and how far it can be trusted."""

    degree: Count  # of the sites' polynomials; 0 where the trustee's fit is exact, 2 for its start
    length: float  # from the trustee's start, in standard errors
    doubt: float  # how far an estimate may lie from the pooled fit's, in standard errors
    in_doubt: list[str]  # the terms that the warning names


@dataclass(frozen=True)
class Confirmation:
    """What came of a study's own follow-ups."""

    rounds: PositiveInt  # that the result rests on, with the first
    converged: bool


@dataclass(frozen=True)
class Ladder:
    """Which summary of the sites' likelihoods a refined result rests on, in format 2."""

    degree: Count
    gap: float | None  # from the degree below, in standard errors
    why: str | None  # why no higher degree is used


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
    follow_up: FollowUp | None = None
    policy: str | None = None  # known only in a simulation
    refused: int | None = None  # patients at the sites left out; known only in a simulation
    pooled_n: int | None = None  # patients in the comparison's pooled fit
    binary_events: int | None = None  # of a binomial outcome, which not every payload shows
    subgroup_sizes: list[int] | None = None  # by level, in a model that `subgroups` made
    exact_gap: Gap | None = None  # beside a linear model's closed forms
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    step: Step | None = None
    ladder: Ladder | None = None
    confirmation: Confirmation | None = None  # under `confirm`
    imputation: Imputation | None = None  # under [impute]
    provisional: Sequence[Caution] = ()  # those of the cautions that a further round outdates
    senders: int | None = None  # where only so many of the included sites add to its masked sum
    plan: PlanTables | None = None
    models: Mapping[str, "Record"] = field(default_factory=dict)  # the further ones with a result
    withheld: Mapping[str, str] = field(default_factory=dict)  # the other further ones, and why
    version: str | None = field(default_factory=_installed_version)  # of the package that combined

    @property
    def warnings(self) -> list[str]:
        return ranked(self.cautions)

    @property
    def has_tables(self) -> bool:
        """Whether the sites were asked for the tables of [describe], be they withheld or not."""
        return self.route != "plain" and bool(self.imputation or not self.study.impute)

    def require_tables(self) -> None:
        if not self.has_tables:
            raise PrivacyError("This result has no tables of [describe]. Its warnings say why.")

    @property
    def included(self) -> list[str]:
        return self.posterior.layout.sites

    @property
    def site_count(self) -> int:
        """How many sites the estimates rest on."""
        return len(self.included) if self.senders is None else self.senders

    @property
    def event_count(self) -> int | None:
        """None where the outcome is no event, or the payloads do not show them."""
        return self.events if self.study.model.times else self.binary_events

    @property
    def effects(self) -> Mask:
        """Which parameters are effects of covariates, and not intercepts or nuisance terms."""
        design, layout = self.study.model.design, self.posterior.layout
        return layout.among([x for j, x in enumerate(design.names) if j not in design.constant])

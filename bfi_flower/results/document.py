"""The keys of the result file, in their order, and what each must hold (docs/reference/formats.md).

`file.py` fills a `Document` from a record, and makes the record again from one. A key that has
the name of a field of `Record` is copied both ways, so a new field needs only its line here.
"""

from dataclasses import dataclass, fields
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, WrapSerializer

from bfi_flower.inference.heterogeneity import LocalEstimates
from bfi_flower.inference.stored import Count, Stored, without_empty
from bfi_flower.inference.uncertainty import Uncertainty
from bfi_flower.models.linalg import Array
from bfi_flower.results.caution import Rank
from bfi_flower.results.follow_up.findings import FollowUp, with_figures
from bfi_flower.results.imputation import Imputation
from bfi_flower.results.plan import PlanTables
from bfi_flower.results.record import Confirmation, Gap, Ladder, Record, Route, Step

FORMAT = 1

Moments = Annotated[Array, Stored("moments")]
Row = dict[str, Any]
Derived = Any  # written for other programs, and not read back, since it follows from the rest


@dataclass
class LeftOut:
    site: str
    reason: str


@dataclass
class Sites:
    included: list[str]
    left_out: list[LeftOut]


@dataclass(kw_only=True)
class ClosedForm:
    distance: Derived = None
    estimates: Annotated[Array, Stored("parameters")]


@dataclass
class Covariance:
    cov: Annotated[Array, Stored("border", "border")]
    gain: Annotated[Array, Stored("sites", "own terms", "other terms")]
    own_cov: Annotated[Array, Stored("sites", "own terms", "own terms")]


class Document(BaseModel):
    """The result of one model. A file has `format` before these keys, and `study` after them."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    method: str
    mode: Derived = None
    errors: Derived = None
    n: Count
    events: Count | None
    flow: Row | None = None
    terms: list[Row]
    sites: Sites
    warnings: list[str]
    warning_ranks: list[Rank] | None = None
    heterogeneity: Derived = None
    digest: str
    version: str | None = None
    route: Route
    policy: str | None
    refused: Count | None = None
    pooled_n: Count | None = None
    binary_events: Count | None = None
    subgroup_sizes: list[Count] | None = None
    senders: Count | None = None
    exact_gap: Gap | None = None
    confirmation: Confirmation | None = None
    imputation: Imputation | None = None
    step: Step | None = None
    ladder: Ladder | None = None
    closed_form: ClosedForm | None = None
    comparison: Row | None = None
    dispersion: Derived = None
    random: Derived = None
    site_effects: Derived = None
    uncertainty: Annotated[Uncertainty, WrapSerializer(without_empty)] = Uncertainty()
    descriptives: Derived = None
    moments: tuple[Moments, Moments] | None = None
    site_lines: Derived = None
    validation: Annotated[FollowUp, WrapSerializer(with_figures)] | None = None
    table_one: Derived = None
    outcomes: Derived = None
    life_table: Derived = None
    log_rank: Derived = None
    plan: PlanTables | None = None
    models: dict[str, Row] | None = None  # each is a Document, with axes of its own lengths
    withheld: dict[str, str] = Field(default_factory=dict)
    nested: Derived = None
    covariance: Covariance
    local: LocalEstimates | None


# These keys are written even when they are null. Any other is then left out.
ALWAYS = ("events", "heterogeneity", "version", "policy", "local")
# The record holds these in another form than the file.
_CONVERTED = ("events", "closed_form", "comparison", "models")
COPIED = [x.name for x in fields(Record) if x.name in Document.model_fields.keys() - _CONVERTED]

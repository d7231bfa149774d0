"""The keys of the result file, in their order, and what each must hold (docs/formats.md).

`file.py` fills a `Document` from a record, and `load.py` makes the record again. A key that has
the name of a field of `Record` is copied both ways, so a new field needs only its line here.
"""

from dataclasses import dataclass, fields
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, SerializeAsAny, WrapSerializer

from bfi_flower.inference.heterogeneity import LocalEstimates
from bfi_flower.inference.stored import Stored, without_empty
from bfi_flower.inference.uncertainty import Uncertainty
from bfi_flower.models.linalg import Array
from bfi_flower.results.caution import Rank
from bfi_flower.results.follow_up.findings import StoredFollowUp
from bfi_flower.results.record import Confirmation, Gap, Ladder, Record, Route, Step

FORMAT = 1

Count = Annotated[int, Field(ge=0, lt=2**53)]
Moments = Annotated[Array, Stored("moments")]
Row = dict[str, Any]
Derived = Any  # written for other programs, and not read back, since it follows from the rest


def _by_name(figures: NamedTuple) -> Row:
    return figures._asdict()


BY_NAME = PlainSerializer(_by_name)


@dataclass
class LeftOut:
    site: str
    reason: str


@dataclass
class Sites:
    included: list[str]
    left_out: list[LeftOut]


@dataclass
class Flow:
    """The counts of `flow` that are read back. The others follow from the rest of the file."""

    ineligible: Count | None
    incomplete: Count | None
    incomplete_by_column: dict[str, Count] | None


@dataclass(kw_only=True)
class ClosedForm:
    distance: Derived = None
    estimates: Annotated[Array, Stored("parameters")]


@dataclass(kw_only=True)
class Comparison:
    distance: Derived = None
    distance_included: Derived = None
    terms: list[Row]


@dataclass
class Sums:
    sites: Count
    numbers: Annotated[Array, Stored()]  # its shape depends on the column


@dataclass
class Plan:
    columns: dict[str, Sums]
    life: Sums | None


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
    flow: SerializeAsAny[Flow | None] = None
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
    senders: Count | None = None
    exact_gap: Annotated[Gap, BY_NAME] | None = None
    confirmation: Annotated[Confirmation, BY_NAME] | None = None
    step: Annotated[Step, BY_NAME] | None = None
    ladder: Annotated[Ladder, BY_NAME] | None = None
    closed_form: ClosedForm | None = None
    comparison: Comparison | None = None
    dispersion: Derived = None
    random: Derived = None
    site_effects: Derived = None
    uncertainty: Annotated[Uncertainty, WrapSerializer(without_empty)] = Uncertainty()
    descriptives: Derived = None
    moments: tuple[Moments, Moments] | None = None
    site_lines: Derived = None
    validation: StoredFollowUp | None = None
    table_one: Derived = None
    life_table: Derived = None
    plan: Plan | None = None
    models: dict[str, Row] | None = None  # each is a Document, with axes of its own lengths
    withheld: dict[str, str] = Field(default_factory=dict)
    nested: Derived = None
    covariance: Covariance
    local: LocalEstimates | None


# These keys are written even when they are null. Any other is then left out.
ALWAYS = ("events", "heterogeneity", "version", "policy", "local")
# The record holds these in another form than the file.
_CONVERTED = ("events", "closed_form", "comparison", "plan", "models")
COPIED = [x.name for x in fields(Record) if x.name in Document.model_fields.keys() - _CONVERTED]

"""A study's keys, and the model, layout and priors that follow from them."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from bfi_flower.errors import StudyError
from bfi_flower.families import FAMILIES
from bfi_flower.families.cox import Cox
from bfi_flower.families.gaussian import Gaussian
from bfi_flower.families.glm import CanonicalGLM
from bfi_flower.inference.closed_form import shared_prior
from bfi_flower.inference.layout import PER_SITE, Layout
from bfi_flower.limits import MAX_FOLLOW_UPS, MAX_MODELS, MAX_SITES
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.derive import Derive, with_made_levels
from bfi_flower.study.formula import parse_formula
from bfi_flower.study.impute import Impute, following
from bfi_flower.study.model import Model
from bfi_flower.study.moment_columns import MomentColumns
from bfi_flower.study.plan import Describe, FurtherModel, Include
from bfi_flower.study.priors import precision_matrix
from bfi_flower.study.sections import (
    About,
    Attribute,
    Column,
    Coordinator,
    Prior,
    Privacy,
    Survival,
    Treatment,
    Trustee,
)
from bfi_flower.study.settings import Section
from bfi_flower.study.subgroups import model_names, with_subgroup_models
from bfi_flower.text import fold, listing, suggest

RANDOM = "random"


class Definition(Section):
    """A `Study` before the checks that span its sections."""

    format: Literal[1] = 1
    name: str = Field(min_length=1, max_length=200)
    family: str
    formula: str
    method: Literal["bfi", "refined"] = "bfi"
    errors: Literal["model", "robust", "cluster"] = "model"
    id: str | None = Field(default=None, min_length=1)
    descriptives: bool = False
    min_sites: int | None = Field(default=None, ge=1)
    confirm: int = Field(default=0, ge=0, le=MAX_FOLLOW_UPS, strict=True)
    site_covariates: tuple[str, ...] = ()
    about: About = About()
    derive: Derive = Field(default_factory=dict)
    columns: dict[str, Column] = Field(default_factory=dict, validate_default=True)
    prior: Prior = Prior()
    survival: Survival = Survival()
    heterogeneity: dict[str, str] = Field(default_factory=dict)
    privacy: Privacy = Privacy()
    coordinator: Coordinator = Coordinator()
    trustee: Trustee = Trustee()
    include: Include = Field(default_factory=dict)
    describe: Describe = Describe()
    impute: Impute | None = None
    models: dict[str, FurtherModel] = Field(
        default_factory=dict, max_length=MAX_MODELS, validate_default=True
    )
    anchor: dict[str, float] = Field(default_factory=dict)
    apparent: bool | None = None  # whether the anchor was fitted on these rows
    treatment: Treatment | None = None
    sites: dict[str, dict[str, Attribute]] = Field(default_factory=dict, max_length=MAX_SITES)

    @model_validator(mode="before")
    @classmethod
    def _errors_of_the_family(cls, given: Any) -> Any:
        family = FAMILIES.get(str(given.get("family"))) if isinstance(given, dict) else None
        return {"errors": family.errors} | given if family else given

    @property
    def chosen_errors(self) -> dict[str, str]:
        """The key `errors`, unless it is the family's default."""
        return {} if self.errors == FAMILIES[self.family].errors else {"errors": self.errors}

    @field_validator("family")
    @classmethod
    def _known_family(cls, name: str) -> str:
        if name not in FAMILIES:
            raise ValueError(f"unknown value. {suggest(name, FAMILIES)}")
        return name

    @field_validator("columns")
    @classmethod
    def _with_made_levels(cls, given: dict[str, Column], info: ValidationInfo) -> dict[str, Column]:
        columns = with_made_levels(info.data.get("derive", {}), given)
        for name, column in columns.items():
            if column.labels and "derive" in info.data:
                _check_labels(name, column)
        return columns

    @field_validator("models")
    @classmethod
    def _with_subgroups(
        cls, given: dict[str, FurtherModel], info: ValidationInfo
    ) -> dict[str, FurtherModel]:
        if not {"formula", "describe"} <= info.data.keys():
            return given  # one of them is faulty, and has its own message
        return with_subgroup_models(given, info.data["formula"], info.data["describe"])

    @model_serializer(mode="wrap")
    def _as_written(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """The models of `subgroups` are made anew, so that they follow a changed formula."""
        keys = serialize(self)
        if made := self.subgroup_models:
            written = {k: x for k, x in keys.pop("models", {}).items() if k not in made}
            keys |= {"models": written} if written else {}
        return keys

    @property
    def subgroup_models(self) -> dict[str, str]:
        """Each entry of `models` that `subgroups` under [describe] has made, with its column."""
        return model_names(self.describe)

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of a site's parameters, in the order of theta_hat."""
        return self.model.terms

    @property
    def hides_sites(self) -> bool:
        """Whether the coordinator sees only sums over sites: by pairwise masks or a trustee."""
        return self.privacy.mode != "sealed"

    @property
    def pairwise(self) -> bool:
        return self.privacy.mode == "masked"

    @property
    def has_trustee(self) -> bool:
        return self.privacy.mode == "trustee"

    @property
    def is_exact(self) -> bool:
        """Whether sites send a linear model's cross-products in the place of a fit of their own."""
        refined = self.has_trustee and self.method == "refined" and not self.is_follow_up
        return refined and isinstance(self.model.family, Gaussian)

    @property
    def sends_cross_products(self) -> bool:
        """Whether a site's numbers are a linear model's cross-products, at one error variance."""
        plain = isinstance(self.model.family, Gaussian) and not (self.own[-1] or self.random.any())
        return plain and (self.is_exact or self.is_follow_up)

    @property
    def sends_scores(self) -> bool:
        """Whether sites send their scores at their own estimates, for robust errors."""
        return self.errors == "robust" and not self.is_follow_up

    @property
    def hidden_terms(self) -> Mask:
        """The per-site terms, where the coordinator sees only sums and so a result lacks them."""
        return self.own & self.hides_sites

    @property
    def takes_baseline_times(self) -> bool:
        """Whether a follow-up of it gives a baseline hazard at the `times` of [describe]."""
        family = self.model.family
        return isinstance(family, Cox) and bool(family.curve) and not self.treatment

    @property
    def is_plan(self) -> bool:
        """Whether sites also send the flow of patients, and the further tables and models."""
        return bool(self.include or self.models or self.impute or self.describe != Describe())

    @property
    def is_follow_up(self) -> bool:
        return bool(self.anchor or self.treatment)

    @property
    def needs_main_model(self) -> bool:
        """Whether a site that cannot send the main model sends nothing else either."""
        return self.has_trustee or not self.is_plan

    @property
    def follow_ups(self) -> int:
        """The most further rounds that an approval of the study covers."""
        return 1 if self.impute else self.confirm

    @property
    def imputed(self) -> tuple[str, ...]:
        """The columns that [impute] lists."""
        return self.impute.columns if self.impute else ()

    @cached_property
    def filled(self) -> list[str]:
        """The columns that [impute] lists, and those that are derived from them."""
        return following(self.derive, self.imputed)

    @property
    def awaits_imputation(self) -> bool:
        """Whether this is the first round of [impute], which is of the complete rows."""
        return bool(self.impute)

    @property
    def imputations(self) -> int:
        """How many imputations the sites answer for. Only the second round of [impute] has any."""
        return 0

    @property
    def judged_with(self) -> str | None:
        """The digest of an earlier round whose difference from this one the rules judge."""
        return None

    @cached_property
    def model(self) -> Model:
        r_bfi = self.prior.variance == "r-bfi"
        family, formula = FAMILIES[self.family], parse_formula(self.formula)
        columns, constant = dict(self.columns), set()
        for name in self.include.keys() & formula.covariates:
            wanted, eligible = self.include[name].levels, self.eligible_levels(name)
            if wanted and len(wanted) == 1:
                constant.add(name)
            elif len(eligible) > 1:  # a level that nobody eligible has gets no term
                labels = tuple(map(columns[name].shown, eligible)) if columns[name].labels else ()
                update = {"levels": eligible, "labels": labels}
                columns[name] = columns[name].model_copy(update=update)
        per_site = tuple(name for name, by in self.heterogeneity.items() if by == PER_SITE)
        return Model(family, formula.without(constant), columns, self.survival, r_bfi, per_site)

    @cached_property
    def moment_columns(self) -> MomentColumns:
        stand_in = self.method == "refined" and isinstance(self.model.family, CanonicalGLM)
        stand_in = stand_in and not self.has_trustee and not self.is_follow_up
        return MomentColumns(self.model, descriptives=self.descriptives, stand_in=stand_in)

    @cached_property
    def _variation(self) -> tuple[str | None, ...]:
        by: list[str | None] = [None] * len(self.terms)
        for name in sorted(self.heterogeneity, key=self.terms.__contains__):
            for j in self.model.positions(name, "[heterogeneity]"):
                by[j] = self.heterogeneity[name]
        return tuple(by)

    @cached_property
    def random(self) -> Mask:
        """Which terms have normal site effects. A site attribute named "random" wins."""
        is_attribute = any(RANDOM in entry for entry in self.sites.values())
        return np.array([by == RANDOM and not is_attribute for by in self._variation])

    @cached_property
    def varies_by(self) -> tuple[str | None, ...]:
        """For each term: None where it is shared, "site", or the attribute that groups it.

        A random term is shared, as the mean of the site effects.
        """
        pairs = zip(self._variation, self.random, strict=True)
        return tuple(None if random else by for by, random in pairs)

    @cached_property
    def own(self) -> Mask:
        """Which terms are per site."""
        return np.array([by == PER_SITE for by in self.varies_by])

    @cached_property
    def groupings(self) -> list[str]:
        return sorted({by for by in self.varies_by if by and by != PER_SITE})

    def column(self, name: str) -> Column:
        """Return a column as [columns] declares it: with all its levels, eligible or not."""
        return self.columns.get(name, Column())

    def eligible_levels(self, name: str) -> tuple[str, ...]:
        """Return the declared levels of a column that an eligible patient can have."""
        wanted = self.include[name].levels if name in self.include else None
        return tuple(x for x in self.column(name).levels or () if not wanted or x in wanted)

    def attribute(self, site: str, name: str) -> str:
        if name not in self.sites.get(site, {}):
            raise StudyError(
                f"The study uses the site attribute {name!r}, but site {site!r} has none. "
                f'Add {name} = "..." under [sites.{site}].'
            )
        return self.sites[site][name]

    def number(self, site: str, name: str) -> float:
        with suppress(ValueError):
            if np.isfinite(value := float(self.attribute(site, name))):
                return value
        raise StudyError(f"The attribute {name!r} of site {site!r} must be a number. Correct it.")

    def layout(self, sites: Iterable[str]) -> Layout:
        sites = list(sites)
        labels = {by: [self.attribute(site, by) for site in sites] for by in self.groupings}
        return Layout(self.terms, self.varies_by, sites, labels)

    def site_prior(self, site: str) -> Array:
        if site not in self.prior.site_precision:
            return self._common_prior
        setting = self.prior.site_precision[site]
        return precision_matrix(setting, self.model, f"site_precision.{site}", self._common_prior)

    @cached_property
    def combined_prior(self) -> Array:
        setting = self.prior.combined_precision
        if setting is None:
            return self._common_prior
        return precision_matrix(setting, self.model, "combined_precision", self._common_prior)

    @property
    def shared_prior(self) -> Array:
        """The combined prior of the terms that are not per site."""
        return shared_prior(self.combined_prior, self.own)

    @cached_property
    def _common_prior(self) -> Array:
        Lambda = precision_matrix(self.prior.precision, self.model, "[prior] precision")
        Lambda.flags.writeable = False
        return Lambda


def _check_labels(name: str, column: Column) -> None:
    """A derived column gets its levels only from [derive], so `Column` cannot check this."""
    if not column.levels:
        raise ValueError(
            f"{name!r} has labels but no levels. Declare its levels, or for the name of the "
            "column itself write label."
        )
    if len(column.labels) != len(column.levels):
        raise ValueError(
            f"{name!r} needs one label for each of its levels, in their order: "
            f"{listing(column.levels, 12)}."
        )
    if len(set(map(fold, column.labels)) - {""}) < len(column.labels):
        raise ValueError(f"a label of {name!r} is blank or stands twice. Give each level its own.")

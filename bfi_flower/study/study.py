"""The study: all that the coordinator and the sites must agree on."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field

from bfi_flower.errors import StudyError
from bfi_flower.files import StrPath
from bfi_flower.inference.layout import PER_SITE, Layout
from bfi_flower.limits import MAX_SITES
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.checks import check_study
from bfi_flower.study.formula import Factor, parse_formula
from bfi_flower.study.model import GLMS, Model
from bfi_flower.study.priors import precision_matrix
from bfi_flower.study.sections import Attribute, Column, Coordinator, Prior, Privacy, Survival
from bfi_flower.study.sent import Sent
from bfi_flower.study.settings import Section, load_toml, validating

Family = Literal[
    "gaussian",
    "binomial",
    "poisson",
    "cox",
    "exponential",
    "weibull",
    "gompertz",
    "piecewise",
    "polynomial",
    "custom",
]


class Study(Section):
    """A checked, frozen study. The arguments are the keys of the study file (docs/study.md).

    Public are those keys, `load`, `replace`, `terms` and `digest`.
    """

    format: Literal[1] = 1
    name: str = Field(min_length=1, max_length=200)
    family: Family
    formula: str
    method: Literal["bfi", "refined"] = "bfi"
    descriptives: bool = False
    min_sites: int | None = Field(default=None, ge=1)
    site_covariates: tuple[str, ...] = ()
    columns: dict[str, Column] = Field(default_factory=dict)
    prior: Prior = Prior()
    survival: Survival = Survival()
    heterogeneity: dict[str, str] = Field(default_factory=dict)
    privacy: Privacy = Privacy()
    coordinator: Coordinator = Coordinator()
    sites: dict[str, dict[str, Attribute]] = Field(default_factory=dict, max_length=MAX_SITES)

    def __init__(self, /, **settings: Any) -> None:
        with validating("The study"):
            super().__init__(**settings)
        check_study(self)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        settings = load_toml(path)
        try:
            return cls(**settings)
        except StudyError as error:
            raise StudyError(f"{path}: {error}") from None

    def replace(self, **changes: Any) -> Self:
        """A copy with some top-level keys changed, checked like any other study."""
        return type(self)(**{**self.settings(), **changes})

    def settings(self) -> dict[str, Any]:
        """Plain data from which `Study(**settings)` is this study again."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and self.settings() == other.settings()

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of a site's parameters, in the order of theta_hat."""
        return self.model.terms

    @property
    def masked(self) -> bool:
        return self.privacy.mode == "masked"

    @cached_property
    def model(self) -> Model:
        r_bfi = self.prior.variance == "r-bfi"
        return Model(self.family, parse_formula(self.formula), self.columns, self.survival, r_bfi)

    @cached_property
    def sent(self) -> Sent:
        stand_in = self.method == "refined" and self.family in GLMS
        return Sent(self.model, descriptives=self.descriptives, stand_in=stand_in)

    @cached_property
    def varies_by(self) -> tuple[str | None, ...]:
        """For each term: None where it is shared, "site", or the attribute that groups it."""
        by: list[str | None] = [None] * len(self.terms)
        for name in sorted(self.heterogeneity, key=self.terms.__contains__):
            for j in self.model.positions(name, "[heterogeneity]"):
                by[j] = self.heterogeneity[name]
        return tuple(by)

    @cached_property
    def own(self) -> Mask:
        """Which terms are per site."""
        return np.array([by == PER_SITE for by in self.varies_by])

    @cached_property
    def groupings(self) -> list[str]:
        return sorted({by for by in self.varies_by if by and by != PER_SITE})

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

    @cached_property
    def _common_prior(self) -> Array:
        Lambda = precision_matrix(self.prior.precision, self.model, "[prior] precision")
        Lambda.flags.writeable = False
        return Lambda

    @cached_property
    def model_digest(self) -> str:
        """Equal for studies whose parameters mean the same."""

        def spelled(factors: Iterable[Factor]) -> list[Any]:
            return [[factor.column, factor.kind, factor.numbers] for factor in factors]

        formula, settings = self.model.formula, self.settings()
        return _sha256(
            family=self.family,
            outcome=spelled(formula.outcome),
            terms=[spelled(term) for term in formula.terms],
            offsets=spelled(formula.offsets),
            intercept=formula.intercept,
            columns=settings.get("columns", {}),
            survival=settings.get("survival", {}),
            variance=self.prior.variance,
        )

    @cached_property
    def digest(self) -> str:
        """What a steward approves: all that a site computes, and who can open it.

        Stored payloads and approvals hold this value, so it must never change for a given
        study. Defaults are left out of it, so that a new setting leaves old digests alone.
        """
        return _sha256(
            label="bfi-flower study 1",
            name=self.name,
            model=self.model_digest,
            precision=self.prior.precision,
            site_precision=self.prior.site_precision,
            descriptives=self.descriptives,
            stand_in=self.sent.stand_in,
            mode=self.privacy.mode,
            coordinator=(self.coordinator.key or "").strip(),
            whole={**self.settings(), "formula": None} if self.masked else None,
        )


def _sha256(**fields: Any) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()

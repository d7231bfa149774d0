"""The study: all that the coordinator and the sites must agree on."""

import hashlib
import json
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

from bfi_flower.errors import StudyError
from bfi_flower.files import StrPath
from bfi_flower.study.anchor import anchor_digest_part, check_anchor, confirm_digest_part
from bfi_flower.study.checks import check_study
from bfi_flower.study.combinations import check_combination
from bfi_flower.study.definition import Definition
from bfi_flower.study.derive import check_derive, drop_made_levels
from bfi_flower.study.formula import Factor
from bfi_flower.study.further import further_settings
from bfi_flower.study.imputation_models import imputation_settings
from bfi_flower.study.impute import all_indicators
from bfi_flower.study.model_rows import rows_apart
from bfi_flower.study.plan_checks import check_plan, check_subgroups
from bfi_flower.study.settings import load_toml, validating
from bfi_flower.study.varying_terms import check_varying_terms


class Study(Definition):
    """A study: the model and all else that the coordinator and the sites must agree on.

    The keywords are the keys of the study file (docs/reference/study.md), with a dict for each of
    its tables. `name`, `family` and `formula` are required. A study is checked when it is made, and
    cannot be changed afterwards. Raises StudyError, which names each fault and its fix.

    Its public members are those keys, `load`, `replace`, `terms` and `digest`.

    >>> stay = Study(
    ...     name="length of stay",
    ...     family="poisson",
    ...     formula="days ~ age + sex",
    ...     columns={"sex": {"levels": ["F", "M"]}},
    ... )
    >>> stay.terms
    ('Intercept', 'age', 'sex[M]')
    """

    def __init__(self, /, **settings: Any) -> None:
        with validating("The study"):
            super().__init__(**settings)
        check_derive(self.derive, self.columns, self.id)
        self.derive.update(all_indicators(self.impute, self.columns))
        check_varying_terms(self)
        check_combination(self)
        check_study(self)
        check_anchor(self)
        check_subgroups(self)
        check_plan(self, self.further)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Return the study in the TOML file at `path`. Raises StudyError if it is not valid."""
        settings = load_toml(path)
        try:
            return cls(**settings)
        except StudyError as error:
            raise StudyError(f"{path}: {error}") from None

    @property
    def masked(self) -> bool:
        """The released name of `hides_sites`, which is true in trustee mode too."""
        return self.hides_sites

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some top-level keys changed, checked like any other study.

        A table such as `columns` is replaced whole, and not merged.

        >>> study.replace(formula="died ~ age").terms
        ('Intercept', 'age')
        """
        return type(self)(**{**self.settings(), **changes})

    def settings(self) -> dict[str, Any]:
        """Return the study's keys as plain data, from which `Study(**settings)` makes it again."""
        settings = self.model_dump(
            mode="json", exclude_defaults=True, by_alias=True, exclude={"errors"}
        )
        settings.update(self.chosen_errors)
        drop_made_levels(self.derive, settings.get("columns", {}))
        for name in all_indicators(self.impute, self.columns):
            del settings["derive"][name]
        return {key: x for key, x in settings.items() if x or key not in ("columns", "derive")}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and self.settings() == other.settings()

    @cached_property
    def model_digest(self) -> str:
        """A hash that is equal for two studies if their parameters mean the same."""

        def spelled(factors: Iterable[Factor]) -> list[Any]:
            return [[factor.column, factor.kind, factor.numbers] for factor in factors]

        formula, settings = self.model.formula, self.settings()
        return _sha256(
            family=self.family,
            outcome=spelled(formula.outcome),
            terms=[spelled(term) for term in formula.terms],
            offsets=spelled(formula.offsets),
            intercept=formula.intercept,
            columns=_without_display(settings.get("columns", {})),
            survival=settings.get("survival", {}),
            variance=self.prior.variance,
            **_if_set(
                strata=spelled(formula.strata),
                include=settings.get("include"),
                derive=settings.get("derive"),
            ),
        )

    @cached_property
    def digest(self) -> str:
        """The SHA-256 hash, in hexadecimal, by which a steward approves the study.

        It covers all that a site computes, and who can open it. Stored payloads and approvals hold
        this value, so it must never change for a given study. Defaults are left out of it, so that
        a new setting leaves old digests alone.
        """
        settings = self.settings()
        return _sha256(
            label="bfi-flower study 1",
            name=self.name,
            model=self.model_digest,
            precision=self.prior.precision,
            site_precision=self.prior.site_precision,
            descriptives=self.descriptives,
            stand_in=self.moment_columns.stand_in,
            mode=self.privacy.mode,
            coordinator=(self.coordinator.key or "").strip(),
            whole=self._whole() if self.hides_sites else None,
            **_if_set(
                robust=self.errors == "robust",
                id=self.id,
                about=settings.get("about"),
                describe=settings.get("describe"),
                models=[[name, each._digest_as_further] for name, each in self.further.items()],
                rows=rows_apart(self),
                anchor=self.anchor,
                anchored=anchor_digest_part(self),
                treatment=settings.get("treatment"),
                confirm=confirm_digest_part(self, self.further.values()),
                impute=settings.get("impute"),
            ),
        )

    @property
    def _digest_as_further(self) -> str:
        """Without the id, which the digest of the whole study holds already."""
        return self.replace(id=None).digest if self.id else self.digest

    def _whole(self) -> dict[str, Any]:
        """Under masks every setting shapes the sum. A trustee, not a site, vouches for a roster."""
        whole: dict[str, Any] = {**self.settings(), "formula": None}
        if columns := _without_display(whole.pop("columns", {})):
            whole["columns"] = columns
        whole.pop("apparent", None)  # it changes no number
        if self.has_trustee:
            whole.pop("sites", None)
        return whole

    @cached_property
    def further(self) -> dict[str, Self]:
        """Each entry of [models] as a study of its own, and then the models of [impute]."""
        studies = {}
        for name in self.models:
            try:
                studies[name] = type(self)(**further_settings(self, name))
            except StudyError as error:
                raise StudyError(f"[models.{name}]: {error}") from None
        for name, settings in imputation_settings(self, dict(studies)).items():
            try:
                studies[name] = type(self)(**settings)
            except StudyError as error:
                raise StudyError(f"[impute] cannot make the {name}: {error}") from None
        return studies


def _if_set(**settings: Any) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value}


def _without_display(columns: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """A label or a unit changes no number, so it can be set without asking the sites again."""
    kept = {}
    for name, entry in columns.items():
        computed = {key: x for key, x in entry.items() if key not in ("label", "labels", "unit")}
        if computed or not entry:
            kept[name] = computed
    return kept


def _sha256(**fields: Any) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()

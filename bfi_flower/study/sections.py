"""The tables of a study file. docs/reference/study.md describes each key."""

from collections.abc import Mapping
from datetime import date
from itertools import pairwise
from math import isfinite
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from bfi_flower.limits import MAX_TERMS
from bfi_flower.study.rules import Policy
from bfi_flower.study.settings import Section, validating

# Trimming much more would turn the weights into a step, which can split off chosen patients.
_MOST_TRIM = 0.1


def _label(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    return str(value).lower() if isinstance(value, bool) else value


def _precision(value: Any) -> Any:
    """One positive number, a table of them by term, or a square matrix as nested lists."""
    table = isinstance(value, Mapping) or (hasattr(value, "items") and np.ndim(value) == 1)
    try:
        numbers = np.asarray([v for _, v in value.items()] if table else value)
    except ValueError:
        numbers = np.array("ragged")
    if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise ValueError("give a number, a table of numbers by term, or a square matrix.")
    if not table and numbers.ndim == 2:
        return numbers.astype(float).tolist()
    if numbers.ndim != table:
        raise ValueError("give one number, or name the terms, as in { age = 0.1 }.")
    if (numbers <= 0).any():
        raise ValueError("a precision must be above zero. For a nearly flat prior use 1e-8.")
    return {str(term): float(v) for term, v in value.items()} if table else float(numbers)


Label = Annotated[str, BeforeValidator(_label)]
Precision = Annotated[Any, BeforeValidator(_precision)]
DEFAULT_PRECISION = 0.01


class Column(Section):
    levels: tuple[Label, ...] | None = Field(default=None, min_length=2, max_length=MAX_TERMS)
    center: float = 0.0
    scale: float = Field(default=1.0, gt=0)
    range: tuple[float, float] | None = None
    missing: tuple[Label, ...] = ()
    label: str | None = Field(default=None, min_length=1, max_length=100)
    unit: str | None = Field(default=None, min_length=1, max_length=40)
    labels: tuple[Annotated[str, Field(min_length=1, max_length=100)], ...] = ()  # of the levels

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("write range as [lowest, highest].")
        if self.levels:
            if self.rescaled or self.range:
                raise ValueError("a column with levels takes no center, scale or range. Drop them.")
            if len(set(self.levels)) < len(self.levels) or not all(map(str.strip, self.levels)):
                raise ValueError("a level is blank or stands twice. Remove it.")
            if set(self.levels) & set(self.missing):
                raise ValueError("a value is both a level and missing. Keep one of the two.")
        return self

    @property
    def rescaled(self) -> bool:
        return self.center != 0 or self.scale != 1

    def shown(self, level: str) -> str:
        """Return what a reader sees for a level: its label, or else the level itself."""
        return dict(zip(self.levels or (), self.labels, strict=False)).get(level, level)


class Prior(Section):
    precision: Precision = DEFAULT_PRECISION
    site_precision: dict[str, Precision] = Field(default_factory=dict)
    combined_precision: Precision | None = None
    variance: Literal["log", "r-bfi"] = "log"


class Survival(Section):
    ties: Literal["efron", "breslow"] | None = None
    cuts: tuple[float, ...] | None = Field(default=None, min_length=1)
    order: int | None = Field(default=None, ge=0, le=6)
    cause: Label | None = None

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.cuts and any(a >= b for a, b in pairwise((0.0, *self.cuts))):
            raise ValueError("cuts must be above zero and rising. Sort them.")
        return self


class Privacy(Section):
    mode: Literal["sealed", "masked", "trustee"] = "sealed"
    noise: float = Field(default=0, ge=0, le=100)  # in patients

    @model_validator(mode="after")
    def _added_by_a_trustee(self) -> Self:
        if self.noise and self.mode != "trustee":
            raise ValueError('only a trustee can add noise. Set mode = "trustee", or remove noise.')
        return self


class Coordinator(Section):
    key: str | None = None


class Trustee(Section):
    key: str | None = None
    policy: str | dict[str, bool | int | float | str | None] = "default"

    @model_validator(mode="after")
    def _known_rules(self) -> Self:
        _ = self.rules
        return self

    @property
    def rules(self) -> Policy:
        with validating("The policy under [trustee]"):
            return Policy.model_validate(self.policy)


def _attribute(value: Any) -> Any:
    value = _label(value)
    if not isinstance(value, str | int | float) or (
        isinstance(value, float) and not isfinite(value)
    ):
        raise ValueError("a site's key and attributes are text or numbers.")
    return str(value)


Attribute = Annotated[str, BeforeValidator(_attribute)]


def _day(given: Any) -> Any:
    """Pydantic would take a number, such as a bare year, for seconds since 1970."""
    try:
        return given if given is None else date.fromisoformat(str(given))
    except ValueError:
        raise ValueError("give a date without a time, as in 2031-12-31.") from None


class About(Section):
    """It changes no number, but is part of what is approved. Nothing checks that it is true."""

    purpose: str | None = Field(default=None, max_length=10_000)
    investigator: str | None = Field(default=None, max_length=2_000)
    ethics: str | None = Field(default=None, max_length=2_000)
    keep_until: Annotated[date | None, BeforeValidator(_day)] = None


class Treatment(Section):
    column: str
    propensity: str | None = None  # the formula whose coefficients [anchor] holds
    probability: float | None = Field(default=None, gt=0, lt=1)  # of treatment, in a trial
    trim: float = Field(default=0.0, ge=0, le=_MOST_TRIM)  # propensities stay this far from 0 and 1

    @model_validator(mode="after")
    def _one_source_of_weights(self) -> Self:
        if (self.propensity is None) == (self.probability is None):
            raise ValueError(
                f'give either a model, as propensity = "{self.column} ~ age + sex", or the '
                "chance of treatment in a trial, as probability = 0.5."
            )
        if self.trim and self.propensity is None:
            raise ValueError("a trial has no extreme weights to trim. Remove trim.")
        return self

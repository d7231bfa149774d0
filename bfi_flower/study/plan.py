"""The tables that make a study an analysis plan: [include], [describe] and [models]."""

from collections.abc import Mapping
from datetime import date
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from bfi_flower.errors import StudyError
from bfi_flower.limits import MAX_TIMES
from bfi_flower.study.sections import Label, Prior, Survival
from bfi_flower.study.settings import Section


def _bound(given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(given)
    except ValueError:
        raise ValueError("give a number, or a date without a time, as in 2021-08-31.") from None


Bound = Annotated[float | date | None, WrapValidator(_bound)]


class Criterion(Section):
    """A rule of eligibility on one column: some levels, or a range that includes its ends."""

    min: Bound = None
    max: Bound = None
    levels: tuple[Label, ...] | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.levels is None) == (self.min is None and self.max is None):
            raise ValueError('give a range, as { min = 18, max = 80 }, or levels, as ["a", "b"].')
        bounds: list[Any] = [bound for bound in (self.min, self.max) if bound is not None]
        if len({type(bound) for bound in bounds}) > 1:
            raise ValueError("one end is a date and the other a number. Give two of a kind.")
        if bounds != sorted(bounds):
            raise ValueError("min is above max, so nobody is eligible. Swap them.")
        return self

    @property
    def is_dated(self) -> bool:
        return isinstance(self.min, date) or isinstance(self.max, date)

    def describe(self, column: str) -> str:
        if self.levels:
            return f"{column} is {' or '.join(self.levels)}"
        low, high = (f"{x:.12g}" if isinstance(x, float) else x for x in (self.min, self.max))
        if low is not None and high is not None:
            return f"{column} is from {low} to {high}"
        at_least, at_most = (
            ("on or after", "on or before") if self.is_dated else ("at least", "at most")
        )
        return f"{column} is {f'{at_most} {high}' if low is None else f'{at_least} {low}'}"


def _criterion(given: Any) -> Any:
    if isinstance(given, Mapping | Criterion):
        return given
    return {"levels": given if isinstance(given, list | tuple) else [given]}


Include = dict[str, Annotated[Criterion, BeforeValidator(_criterion)]]


def both(outer: Include, inner: Include, where: str) -> Include:
    """Return the criteria that a patient meets by meeting both `outer` and `inner`.

    These are a subgroup's criteria within the study's. Raises StudyError if nobody can meet them.
    """
    merged = {**outer, **inner}
    for name in outer.keys() & inner.keys():
        a, b = outer[name], inner[name]
        try:
            if a.levels or b.levels:
                shared = [level for level in b.levels or () if level in (a.levels or ())]
                merged[name] = Criterion(levels=tuple(shared))
            else:
                lows = [x for x in (a.min, b.min) if x is not None]
                highs = [x for x in (a.max, b.max) if x is not None]
                merged[name] = Criterion(min=max(lows, default=None), max=min(highs, default=None))
        except (ValueError, TypeError):  # the second where a date meets a number
            raise StudyError(
                f"{where} and [include] have no value of {name!r} in common. Widen one of them."
            ) from None
    return merged


class Describe(Section):
    by: str | None = None
    columns: tuple[str, ...] = Field(default=(), max_length=200)
    times: tuple[float, ...] = Field(default=(), max_length=MAX_TIMES)
    subgroups: tuple[str, ...] = Field(default=(), max_length=10)
    outcomes: tuple[str, ...] = Field(default=(), max_length=50)
    medians: tuple[str, ...] = Field(default=(), max_length=30)
    patients: Literal["eligible", "analysed"] | None = None

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if any(a >= b for a, b in pairwise((0.0, *self.times))):
            raise ValueError("times must be above zero and rising. Sort them.")
        lists = self.columns, self.subgroups, self.outcomes, self.medians
        if any(len(set(names)) < len(names) for names in lists):
            raise ValueError("a column stands twice. Remove one.")
        if not (self.times or any(lists)) and (self.by or self.patients):
            what = "by splits a table" if self.by else "patients says whom a table is of"
            raise ValueError(f"{what}, but there is none. Add columns or times.")
        return self

    @property
    def is_of_a_trial(self) -> bool:
        """Whether it has a key that asks for the tables as a trial reports them."""
        return bool(self.outcomes or self.medians or self.subgroups or self.patients)

    @property
    def described(self) -> tuple[str, ...]:
        """The columns that stand in Table 1 or among the outcomes."""
        return tuple(dict.fromkeys([*self.columns, *self.outcomes, *self.medians]))

    @property
    def in_table_one(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.columns, *self.medians]))


class FurtherModel(Section):
    """An entry of [models]. Any key that it leaves out is taken from the main model."""

    family: str | None = None
    formula: str | None = None
    method: Literal["bfi", "refined"] | None = None
    errors: Literal["model", "robust", "cluster"] | None = None
    include: Include = Field(default_factory=dict)
    heterogeneity: dict[str, str] | None = None
    survival: Survival | None = None
    prior: Prior | None = None
    rows: Literal["shared", "analysed", "own"] | None = None  # model_rows.py has the default

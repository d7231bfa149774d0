"""The table [impute], and the columns whose values follow an imputed one."""

from collections.abc import Iterable, Mapping
from typing import Self

from pydantic import Field, model_validator

from bfi_flower.study.derive import Derive, Derived, behind
from bfi_flower.study.plan import Criterion
from bfi_flower.study.sections import Column
from bfi_flower.study.settings import Section

_MOST_COLUMNS, _MOST_IMPUTATIONS = 20, 100


class Impute(Section):
    columns: tuple[str, ...] = Field(min_length=1, max_length=_MOST_COLUMNS)
    m: int = Field(default=20, ge=2, le=_MOST_IMPUTATIONS, strict=True)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(self.columns)) < len(self.columns):
            raise ValueError("a column stands twice. Remove one.")
        return self


def following(derive: Derive, names: Iterable[str]) -> list[str]:
    """Return these columns, and all that are derived from any of them."""
    names = list(names)
    made = (name for name in derive if not {*names}.isdisjoint(behind(derive, [name])))
    return list(dict.fromkeys([*names, *made]))


def indicators(name: str, column: Column) -> Derive:
    """Return a derived 0 or 1 for each level of a column that has three or more.

    Such a column is imputed from one logistic model for each of its levels.
    """
    levels = column.levels or ()
    return {
        f"{name} at level {k}": Derived(any={name: Criterion(levels=(level,))})
        for k, level in enumerate(levels if len(levels) > 2 else (), 1)
    }


def all_indicators(impute: Impute | None, columns: Mapping[str, Column]) -> Derive:
    """Return the derived columns that [impute] adds to those of [derive]."""
    found = (indicators(x, columns.get(x, Column())) for x in (impute.columns if impute else ()))
    return {name: derived for each in found for name, derived in each.items()}

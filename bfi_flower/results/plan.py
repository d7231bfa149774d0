"""What a result holds of a plan's tables: their sums over the sites that sent them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated

from pydantic import Field

from bfi_flower.inference.stored import Count, Stored
from bfi_flower.models.linalg import Array
from bfi_flower.payload.time_grid import TimeGrid
from bfi_flower.payload.value_grid import value_grid
from bfi_flower.study.plan_columns import arms
from bfi_flower.study.study import Study

OVERALL, NO_GROUP = "overall", "missing"
_OTHER_HEADINGS = (OVERALL, NO_GROUP, "smd", "sites", "patients")
_IN_FLOW = Field(exclude=True)  # the result file has such a count under `flow`, not under `plan`


@dataclass(frozen=True, eq=False)
class Summed:
    """A table, by group: one for each level of `by`, and a last for the rows that have none.

    For a column with levels, `numbers[group]` counts each level and then the gaps. For a number it
    holds the count, the gaps, and the sums of x - center and of its square. For a median it counts
    each point of the `value_grid` and the gaps, and ends with a number that is zero in every group
    if the values lie on those points. For the flow it counts the eligible and the analysed.

    For the life table it is as `TimeGrid.counts` reads it. From payloads of format 2 it instead has
    three rows, for late entries, events and censorings, by the study's intervals and a last for all
    that follows.
    """

    sites: Count
    numbers: Annotated[Array, Stored()]


@dataclass(frozen=True, eq=False)
class PlanTables:
    """The flow's counts are of the main model's sites, and None if any of those withheld them."""

    ineligible: Annotated[Count | None, _IN_FLOW] = None
    incomplete: Annotated[Count | None, _IN_FLOW] = None
    incomplete_by_column: Annotated[Mapping[str, Count] | None, _IN_FLOW] = None
    columns: Mapping[str, Summed] = field(default_factory=dict)  # of Table 1, where any was sent
    life: Summed | None = None
    outcomes: Mapping[str, Summed] = field(default_factory=dict)
    medians: Mapping[str, Summed] = field(default_factory=dict)
    groups: Summed | None = None  # the flow by group, if no site withheld its eligible patients


def checked(study: Study, stored: PlanTables) -> PlanTables:
    """Return a result file's tables in the study's shapes, or raise ValueError."""

    def summed(table: Summed, *shape: int, counts: int | None = None) -> Summed:
        numbers = table.numbers.reshape(len(arms(study)) + 1, *shape)
        if (numbers[:, :counts].round() < 0).any():
            raise ValueError("a count is negative")
        return Summed(table.sites, numbers)

    def column(name: str, table: Summed) -> Summed:
        levels = study.column(name).levels
        return summed(table, len(levels) + 1) if levels else summed(table, 4, counts=2)

    describe, life = study.describe, None
    for key in ("columns", "outcomes", "medians"):
        if not getattr(stored, key).keys() <= {*getattr(describe, key)}:
            raise ValueError("a column of Table 1 is not the study's")
    if stored.life:
        if not describe.times:
            raise ValueError("the life table is not the study's")
        by_interval = stored.life.numbers.ndim == 3  # as format 2 counted it
        shape = (3, len(describe.times) + 1) if by_interval else (TimeGrid(study).width,)
        life = summed(stored.life, *shape)
    return replace(
        stored,
        columns={name: column(name, table) for name, table in stored.columns.items()},
        life=life,
        outcomes={name: summed(table, 3) for name, table in stored.outcomes.items()},
        medians={
            name: summed(table, len(value_grid(study.column(name))) + 2)
            for name, table in stored.medians.items()
        },
        groups=stored.groups and summed(stored.groups, 2),
    )


def by_group(study: Study, summed: Summed) -> dict[str, Array]:
    """The numbers of all rows, and then of each group that has any, under its heading."""
    levels, numbers = arms(study), summed.numbers
    clash = any(level in _OTHER_HEADINGS for level in levels)
    headings = [f"{study.describe.by}={level}" if clash else level for level in levels]
    groups = zip([*headings, NO_GROUP], numbers, strict=True) if levels else ()
    return {OVERALL: numbers.sum(axis=0)} | {name: each for name, each in groups if each.any()}

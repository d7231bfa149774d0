"""What a result holds of a plan's tables: their sums over the sites that sent them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bfi_flower.models.linalg import Array


@dataclass(frozen=True, eq=False)
class Summed:
    """A table, by group: one for each level of `by`, and a last for the rows that have none.

    For a column with levels, `numbers[group]` counts each level and then the gaps. For a number it
    holds the count, the gaps, and the sums of x - center and of its square. For the life table it
    holds the late entries, the events and the censorings, each by interval: one that ends with
    each of the study's times, and a last for all that follows.
    """

    numbers: Array
    sites: int


@dataclass(frozen=True, eq=False)
class PlanTables:
    """The flow's counts are of the main model's sites, and None if any of those withheld them."""

    ineligible: int | None = None
    incomplete: int | None = None
    incomplete_by_column: Mapping[str, int] | None = None
    columns: Mapping[str, Summed] = field(default_factory=dict)  # of Table 1, where any was sent
    life: Summed | None = None

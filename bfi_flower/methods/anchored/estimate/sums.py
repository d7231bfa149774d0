"""A follow-up's numbers, as the coordinator has them: for each site, or each group of sites."""

from collections.abc import Mapping, Sequence

import numpy as np

from bfi_flower.errors import DataError, FitError
from bfi_flower.limits import MAX_MAGNITUDE
from bfi_flower.methods.evidence import Evidence
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import NOISE_SHARE
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.text import counted

Sums = Mapping[str, Array]


def checked_sums(evidence: Evidence) -> list[Sums]:
    """The sums for each site of the layout, each with its number of rows as `n`."""
    units: list[Sums] = list(evidence.sums)
    for site, sums in zip(evidence.layout.sites, units, strict=True):
        whose = evidence.source(site)
        if "too_steep" not in sums:
            raise DataError(f"{whose} is not of a follow-up. Ask again under this study.")
        if not all((np.abs(numbers) < MAX_MAGNITUDE).all() for numbers in sums.values()):
            raise DataError(f"{whose} holds a number that is not finite. Ask again.")
    if objecting := round(total(units, "too_steep")[0]):
        raise FitError(
            f"The anchor is too steep for the rows of {counted(objecting, 'site')}, or far off "
            "them. Check that it is for the columns as [columns] centres and scales them, and "
            "give skewed columns a log or a range."
        )
    return units


def total(units: Sequence[Sums], name: str) -> Array:
    return np.sum([sums[name] for sums in units], axis=0)


def scalars(units: Sequence[Sums], *names: str) -> Array:
    return np.array([total(units, name)[0] for name in names])


def having(units: Sequence[Sums], name: str) -> list[Sums]:
    """Those whose block with this field the rules let through."""
    return [sums for sums in units if name in sums]


def withheld(what: str, covered: float, n: int, remedy: str) -> list[Caution]:
    """A caution, unless the numbers behind `what` came from all rows."""
    if covered >= n:
        return []
    if not covered:
        text = f"The disclosure rules withheld {what}, as too few patients stand behind a number."
        return [Caution(Rank.NOTE, f"{text} {remedy}")]
    text = f"Only {covered / n:.0%} of the rows stand behind {what}: the rules withheld the rest."
    return [Caution(Rank.DOUBTFUL, f"{text} {remedy}")]


def rows_of(units: Sequence[Sums]) -> float:
    return float(sum(sums["n"][0] for sums in units))


def noise_factor(units: Sequence[Sums]) -> float:
    """By how much a trustee's noise widens a standard error."""
    shares = (sums["n"][0] * abs(sums[NOISE_SHARE][0]) for sums in having(units, NOISE_SHARE))
    return float(np.sqrt(1 + sum(shares) / rows_of(units)))

"""Medians and quartiles, from a column's counts on its public grid of values."""

import numpy as np
import pandas as pd

from bfi_flower.models.linalg import Array, Mask
from bfi_flower.payload.value_grid import value_grid
from bfi_flower.results.plan import OVERALL, Summed, by_group
from bfi_flower.study.study import Study

QUANTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}
_WIDEST = 0.2  # in sds: the nearest point of a finer grid is within a tenth of an sd


def medians(study: Study, name: str, summed: Summed) -> pd.DataFrame:
    """Return one column's rows of Table 1, by group: n, its quantiles, and the gaps."""
    grid, is_rounded = value_grid(study.column(name)), bool(summed.numbers[:, -1].any())
    table = {}
    for group, numbers in by_group(study, Summed(summed.sites, summed.numbers[:, :-1])).items():
        counts, gaps = np.round(numbers[:-1]), round(numbers[-1])
        found = _quantiles(grid, counts, is_rounded)
        table[group] = {"n": counts.sum(), **dict(zip(QUANTILES, found, strict=True))}
        table[group]["missing"] = gaps
    return pd.DataFrame(table, dtype=float)


def is_coarse(study: Study, name: str, summed: Summed) -> bool:
    """Whether the grid is so wide at a quantile that this may be a tenth of an sd off."""
    grid, counts = value_grid(study.column(name)), summed.numbers[:, :-2].sum(axis=0)
    if not (counts.any() and summed.numbers[:, -1].any()):
        return False
    found = medians(study, name, summed)[OVERALL][list(QUANTILES)].to_numpy()
    point = np.searchsorted(_edges(grid)[1:-1], found)
    return bool((_is_wide(grid, counts)[point] | (point % max(len(grid) - 1, 1) == 0)).any())


def turns_on_few(study: Study, name: str, summed: Summed, moved: float) -> bool:
    """Whether a quantile would change by a tenth of an sd if so many patients were `moved` past it.

    That is so in a small group, and where a quantile lies between two heaps of equal values.
    """
    grid, is_rounded = value_grid(study.column(name)), bool(summed.numbers[:, -1].any())
    groups = by_group(study, Summed(summed.sites, summed.numbers[:, :-2]))
    for group, counts in groups.items():
        if counts.any():
            shift = moved * np.sqrt(max(len(groups) - 1, 1) if group == OVERALL else 1)
            found = [_quantiles(grid, counts, is_rounded, k * shift) for k in (-1, 0, 1)]
            if np.diff(found, axis=0).max() > _WIDEST / 2 * _sd(grid, groups[OVERALL]):
                return True
    return False


def _quantiles(grid: Array, counts: Array, is_rounded: bool, shift: float = 0) -> Array:
    """Return them as R and NumPy define them by default, between two patients' values.

    A patient stands at their point of the grid. But where values were rounded to points that lie
    far apart, the patients of a point are spread evenly around it.
    """
    if not (n := counts.sum()):
        return np.full(len(QUANTILES), np.nan)
    place = np.clip((n - 1) * np.array(list(QUANTILES.values())) + shift, 0, n - 1)
    so_far = np.cumsum(counts)
    ranks = np.array([np.floor(place), np.ceil(place)])
    point, edges = np.searchsorted(so_far, ranks, "right"), _edges(grid)
    passed = (ranks + 0.5 - (so_far - counts)[point]) / counts[point]
    spread = edges[point] + passed * np.diff(edges)[point]
    below, above = np.where(is_rounded & _is_wide(grid, counts)[point], spread, grid[point])
    return below + (place - ranks[0]) * (above - below)


def _edges(grid: Array) -> Array:
    return np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])


def _is_wide(grid: Array, counts: Array) -> Mask:
    return np.diff(_edges(grid)) > _WIDEST * _sd(grid, counts)


def _sd(grid: Array, counts: Array) -> float:
    mean = np.average(grid, weights=counts)
    return float(np.sqrt(np.average((grid - mean) ** 2, weights=counts)))

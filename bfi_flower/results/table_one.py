"""Table 1: the patients, overall and by group, with quartiles and standardised differences."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.payload.value_grid import value_grid
from bfi_flower.results.plan import NO_GROUP, OVERALL, PlanTables, Summed, by_group
from bfi_flower.results.record import Record
from bfi_flower.study.study import Study

_ROUNDING = 1e-4  # of a sum under masks, and far below what one patient adds
QUANTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}
_WIDEST = 0.2  # in sds: the nearest point of a finer grid is within a tenth of an sd


def table_one(record: Record) -> pd.DataFrame:
    study, plan = record.study, record.plan or PlanTables()
    if not study.describe.in_table_one:
        raise StudyError(
            "The study asks for no Table 1. List columns under [describe], and ask the sites again."
        )
    record.require_tables()
    if not (plan.columns or plan.medians):
        raise PrivacyError(
            "The disclosure rules withheld every column of Table 1. Merge rare levels, drop `by`, "
            'or hold the rules against the sum with mode = "trustee".'
        )
    parts = {name: _rows_of(study, plan, name) for name in study.describe.in_table_one}
    table = pd.concat(parts, names=["column", "statistic"])
    last = [name for name in (NO_GROUP, "smd", "sites", "patients") if name in table]
    return table[[*table.columns.drop(last), *last]]


def _rows_of(study: Study, plan: PlanTables, name: str) -> pd.DataFrame:
    """Beside a mean, the quantiles go before its gaps, and say how many patients they rest on."""
    table = described(study, name, plan.columns[name]) if name in plan.columns else None
    if name not in plan.medians:
        return pd.DataFrame({"sites": 0, "patients": 0}, ["n"]) if table is None else table
    found = medians(study, name, plan.medians[name])
    patients = round(found.loc[["n", "missing"], OVERALL].sum())
    found = found.assign(sites=plan.medians[name].sites, patients=patients)
    if table is None:
        return found
    return pd.concat([table.iloc[:-1], found.loc[list(QUANTILES)], table.iloc[-1:]])


def described(study: Study, name: str, summed: Summed) -> pd.DataFrame:
    """One column's rows of Table 1."""
    column, groups = study.column(name), by_group(study, summed)
    is_binary = not column.levels and all(
        _is_binary(each, column.center) for each in groups.values()
    )
    is_binary = is_binary and _ones(groups[OVERALL], column.center) >= 1 - _ROUNDING
    table = pd.DataFrame(
        {
            group: _of_levels(each, column.levels)
            if column.levels
            else _of_number(each, column.center, is_binary)
            for group, each in groups.items()
        }
    )
    patients = round(table.loc["n", OVERALL] + table.loc["missing", OVERALL])
    if study.describe.by:
        table["smd"] = _differences(table.drop(columns=[OVERALL, NO_GROUP], errors="ignore"))
    return table.assign(sites=summed.sites, patients=patients)


def _shares(counts: Mapping[str, float], n: float) -> dict[str, float]:
    rows = {}
    for level, count in counts.items():
        rows[f"n[{level}]"] = count
        rows[f"percent[{level}]"] = 100 * count / n if n else np.nan
    return rows


def _of_levels(numbers: Array, levels: tuple[str, ...]) -> pd.Series:
    *counts, gaps = np.round(numbers)
    shares = _shares(dict(zip(levels, counts, strict=True)), sum(counts))
    return pd.Series({"n": sum(counts), **shares, "missing": gaps})


def _of_number(numbers: Array, center: float, is_binary: bool) -> pd.Series:
    (n, gaps), (first, second) = np.round(numbers[:2]), numbers[2:]
    mean = center + first / n if n else np.nan
    sd = np.sqrt(max(second - first**2 / n, 0) / (n - 1)) if n > 1 else np.nan
    shares = _shares({"1": round(_ones(numbers, center))}, n) if is_binary else {}
    return pd.Series({"n": n, "mean": mean, "sd": sd, **shares, "missing": gaps})


def _ones(numbers: Array, center: float) -> float:
    return float(numbers[2] + center * numbers[0])


def _is_binary(numbers: Array, center: float) -> bool:
    """Zeros and ones have a whole sum, which is also the sum of their squares."""
    n, _, first, second = numbers
    total, squares = _ones(numbers, center), second + 2 * center * first + center**2 * n
    return bool(max(abs(total - squares), abs(total - round(total))) < _ROUNDING)


def _differences(arms: pd.DataFrame) -> pd.Series:
    """(m₂ - m₁) / √((v₁ + v₂) / 2), for a mean and for each share, whose v is p(1 - p)."""
    found = {}
    for row in arms.index:
        if row == "mean":
            found[row] = _largest(arms.loc[row].to_numpy(), arms.loc["sd"].to_numpy() ** 2)
        elif row.startswith("percent["):
            share = arms.loc[row].to_numpy() / 100
            found[row] = _largest(share, share * (1 - share))
    return pd.Series(found, dtype=float)


def _largest(mean: Array, variance: Array) -> float:
    """Over all pairs of groups, the later one minus the earlier."""
    differences = [
        (mean[b] - mean[a]) / np.sqrt((variance[a] + variance[b]) / 2)
        for a, b in combinations(range(len(mean)), 2)
        if variance[a] + variance[b] > 0
    ]
    return float(max(differences, key=abs, default=np.nan))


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

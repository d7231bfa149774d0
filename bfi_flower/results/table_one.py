"""Table 1: the patients, overall and by group, with standardised differences."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.models.linalg import Array
from bfi_flower.results.medians import QUANTILES, medians
from bfi_flower.results.plan import NO_GROUP, OVERALL, PlanTables, Summed, by_group
from bfi_flower.results.record import Record
from bfi_flower.study.study import Study

_ROUNDING = 1e-4  # of a sum under masks, and far below what one patient adds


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

"""The coefficient table that the terminal, the CSV file and the report all show."""

import csv
import io

import numpy as np
import pandas as pd

from bfi_flower.results import estimates
from bfi_flower.results.record import Record

_HEADINGS = {"lower": "2.5%", "upper": "97.5%", "I2": "I²"}


def coefficients(record: Record, sites: bool = True) -> pd.DataFrame:
    """Shared and per-group terms first, then per-site terms if `sites`."""
    model, layout = record.study.model, record.posterior.layout
    table = estimates.table(record)
    nuisance = np.isin(layout.terms, model.design.names, invert=True)[layout.term_of]
    table.loc[nuisance, ["z", "p"]] = np.nan  # zero is no hypothesis for these
    if model.ratio:
        table[["ratio", "ratio_lower", "ratio_upper"]] = estimates.ratios(record).reindex(
            table.index
        )
    if record.closed_form is not None:
        table["closed_form"] = record.closed_form
    own = layout.own[layout.term_of]
    return pd.concat([table[~own], table[own]]) if sites and own.any() else table[~own]


def number(x: float, digits: int = 4) -> str:
    if np.isnan(x):
        return ""
    return f"{x:.{digits}f}" if x == 0 or 10.0 ** (1 - digits) <= abs(x) < 1e5 else f"{x:.2e}"


def formatted(table: pd.DataFrame, ratio: str | None = None) -> tuple[list[str], list[list[str]]]:
    """A table's headings and rows as text, with each row's name first."""
    columns = {"": [str(name) for name in table.index]}
    for name in table.columns.drop(["ratio", "ratio_lower", "ratio_upper"], errors="ignore"):
        columns[_HEADINGS.get(name, name.replace("_", " "))] = [_cell(name, x) for x in table[name]]
    if "ratio" in table:
        columns[f"{ratio} (95% CI)"] = [
            "" if np.isnan(x) else f"{number(x, 3)} ({number(low, 3)} to {number(high, 3)})"
            for x, low, high in table[["ratio", "ratio_lower", "ratio_upper"]].to_numpy()
        ]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _cell(column: str, x: float) -> str:
    if np.isnan(x):
        return ""
    if column == "p":
        return "<0.001" if x < 0.001 else f"{x:.3f}"
    styles = {"df": ".0f", "n": ",.0f", "I2": ".0%", "Q": ".1f"}
    styles |= dict.fromkeys(["z", "t", "distance"], ".2f")
    return format(x, styles[column]) if column in styles else number(x)


def units(record: Record) -> list[str]:
    """What a reader must know to interpret the coefficients."""
    notes, model = [], record.study.model
    factors = (*model.formula.outcome, *model.formula.factors)
    for name, column in model.columns.items():
        if column.levels and name == model.outcome:
            notes.append(f"the event is {name} = {column.levels[1]}")
        elif column.levels and f"{name}[{column.levels[0]}]" not in model.terms:
            notes.append(f"{name} against {column.levels[0]}")
        elif column.rescaled and any(
            f.column == name and f.kind not in ("log", "sqrt") for f in factors
        ):
            centred = f" from {column.center:g}" if column.center else ""
            notes.append(f"{name} in units of {column.scale:g}{centred}")
    return notes


def as_csv(table: pd.DataFrame, label: str) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([label, *table.columns])
    for name, *values in table.itertuples():
        writer.writerow([_inert(name), *("" if np.isnan(x) else x for x in values)])
    return out.getvalue()


def _inert(name: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless a quote mark comes first."""
    if isinstance(name, str) and (name.lstrip()[:1] in tuple("=+-@") or name[:1] in tuple("\t\r")):
        return f"'{name}"
    return name


def coefficient_csv(record: Record, sites: bool) -> str:
    return as_csv(coefficients(record, sites), "term")

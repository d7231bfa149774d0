"""Tables as CSV that a spreadsheet opens safely."""

import re

import numpy as np
import pandas as pd

from bfi_flower.files import csv_text
from bfi_flower.report.labels import fitted_unit, main_name, row_labels
from bfi_flower.report.section import Grid
from bfi_flower.report.table import coefficients, recorded, row_terms
from bfi_flower.results.record import Record
from bfi_flower.results.units import step
from bfi_flower.text import inert, printable


def as_csv(table: pd.DataFrame, label: str) -> str:
    return csv_text([[label, *table.columns], *(map(_cell, row) for row in table.itertuples())])


def _cell(value: object) -> object:
    if isinstance(value, str):
        return inert(value)
    return "" if pd.isna(value) else value


def grid_csv(grid: Grid) -> str:
    """A table's cells as the report prints them. The mark at the start tells Excel the encoding."""
    rows = grid.headings, *map(grid.padded, grid.rows)
    return "\N{BYTE ORDER MARK}" + csv_text(map(_printed, cells) for cells in rows)


def _printed(cell: str) -> object:
    """A negative number stays one. An interval takes true minus signs, and so is no formula."""
    if re.fullmatch(r"-[0-9.]+(e[-+][0-9]+)?", cell):
        return cell
    if re.fullmatch(r"[-0-9.,e+ ()to∞]+", cell):
        cell = re.sub(r"(?<![0-9e])-", "\N{MINUS SIGN}", cell)
    return inert(printable(cell))


def coefficient_csv(record: Record, sites: bool) -> str:
    """A plan's models follow one another, and a last column names each row's."""
    if not record.study.models:
        return as_csv(_with_effects(record, sites), "term")
    models = {main_name(record): record, **record.models}
    tables = [_with_effects(each, sites).assign(model=name) for name, each in models.items()]
    table = pd.concat(tables)
    return as_csv(table[[*table.columns.drop("model"), "model"]], "term")


def _with_effects(record: Record, sites: bool) -> pd.DataFrame:
    """The columns of `table()` as they were fitted, and then each effect in recorded units."""
    model, table = record.study.model, coefficients(record, sites)
    terms, effects = row_terms(record, table), recorded(record, table)
    steps = {
        name: step(model, parts)
        for name, parts in zip(model.design.names, model.design.products, strict=True)
    }
    return table.assign(
        estimate_unit=[fitted_unit(model, term) for term in terms],
        label=table.index.map(row_labels(record)),
        effect=effects["estimate"],
        effect_sd=effects["sd"],
        effect_lower=effects["lower"],
        effect_upper=effects["upper"],
        effect_per_unit=effects["estimate"] / [steps.get(term, np.nan) for term in terms],
    )

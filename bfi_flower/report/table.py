"""The coefficient table in recorded units, which the terminal, the CSV and the page all show."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from bfi_flower.models.linalg import Array
from bfi_flower.report.labels import amount, column_label, row_labels, term_label
from bfi_flower.report.numbers import degrees, interval, number, p_value, ratio_interval
from bfi_flower.report.section import Grid, Row, Section
from bfi_flower.results import by_site, descriptives, estimates
from bfi_flower.results.intervals import two_sided
from bfi_flower.results.joint_tests import joint_tests
from bfi_flower.results.record import Record
from bfi_flower.results.units import takes_scale, to_recorded
from bfi_flower.study.model import Model

_HEADINGS = {"sd": "SE", "pooled_sd": "pooled SE", "lower": "2.5%", "upper": "97.5%"}
_HEADINGS |= {"I2": "I²", "degrees": "df"}
RATIO_COLUMNS = ["ratio", "ratio_lower", "ratio_upper"]
Ends = TypeVar("Ends", pd.DataFrame, Array)
_SPREADS = ("sd", "robust_sd", "pooled_sd", "pooled_included_sd")
_LOCATIONS = (
    *("estimate", "lower", "upper", "closed_form"),
    *("pooled", "pooled_included", "weighted_average", "largest_site"),
)


def coefficients(record: Record, sites: bool = True) -> pd.DataFrame:
    """Shared and per-group terms first, then per-site terms if `sites`."""
    model, layout = record.study.model, record.posterior.layout
    table = estimates.table(record)
    nuisance = ~layout.among(model.design.names)
    table.loc[nuisance, ["z", "p"]] = np.nan  # zero is no hypothesis for these
    if model.ratio:
        table[RATIO_COLUMNS] = estimates.ratios(record).reindex(table.index)
    if record.closed_form is not None:
        table["closed_form"] = record.closed_form
    own = layout.own[layout.term_of]
    return pd.concat([table[~own], table[own]]) if sites and own.any() else table[~own]


def basis_terms(record: Record) -> list[str]:
    """The terms of splines and powers, none of which is an effect by itself."""
    return [term for each in joint_tests(record) if each.is_curve for term in each.terms]


def for_reading(record: Record, sites: bool = True) -> pd.DataFrame:
    """`coefficients`, without the ratios and tests of basis terms. They have a joint test."""
    table = coefficients(record, sites)
    meaningless = table.columns.intersection([*RATIO_COLUMNS, "z", "p"])
    table.loc[basis_terms(record), meaningless] = np.nan
    return table


def as_effects(model: Model, differences: Ends) -> Ends:
    """Differences in the linear predictor as ratios, or else in the outcome's recorded units."""
    with np.errstate(over="ignore"):
        return np.exp(differences) if model.ratio else differences * model.outcome_units[1]


def effect_cell(model: Model, estimate: float, lower: float, upper: float) -> str:
    return (ratio_interval if model.ratio else interval)(estimate, lower, upper)


def recorded(
    record: Record, table: pd.DataFrame, terms: Sequence[str] | None = None, *, shift: bool = True
) -> pd.DataFrame:
    """A table of estimates in the outcome's recorded units, as `row_labels` describes them.

    `terms` gives each row's term, unless rows are named as in `params`. A difference takes no
    `shift`, which is the outcome's centre.
    """
    model = record.study.model
    terms = row_terms(record, table) if terms is None else terms
    conversion = {term: to_recorded(model, term) for term in set(terms)}
    offset, factor = np.array([conversion[term] for term in terms]).reshape(-1, 2).T
    table = table.copy()
    for name in table.columns.intersection(_SPREADS):
        table[name] *= factor
    for name in table.columns.intersection(_LOCATIONS):
        table[name] = table[name] * factor + offset * shift
    if shift and "z" in table:  # an intercept is now tested against the recorded zero
        moved = (offset != 0) & table["z"].notna()
        z = table["estimate"] / table["sd"]
        p = two_sided(z, table.get("df"))
        table["z"], table["p"] = table["z"].mask(moved, z), table["p"].mask(moved, p)
    return table


def row_terms(record: Record, table: pd.DataFrame) -> list[str]:
    layout = record.posterior.layout
    term_of = dict(zip(layout.names, layout.term_of, strict=True))
    return [layout.terms[term_of[name]] for name in table.index]


def labelled(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """A table by parameter, for a reader: in recorded units, with the rows' labels for names."""
    return recorded(record, table).rename(index=row_labels(record))


def further_tables(record: Record) -> list[Section]:
    """Return the study's lines through the sites, and its descriptives, in recorded units."""
    sections = []
    for term, line in by_site.declared_lines(record).items():
        shown = recorded(record, line, [term] * len(line), shift=False)
        offset, _ = to_recorded(record.study.model, term)
        if offset:  # only the line's own intercept moves
            shown.loc[term, ["estimate", "lower", "upper"]] += offset
            shown.loc[term, ["t", "p"]] = np.nan
        title = f"Line through the sites' {term_label(record.study.model, term)}"
        sections.append(Section(title, [formatted(shown)]))
    if record.study.descriptives and record.moments:
        table = descriptives.descriptives(record).rename(columns={"sd": "SD"})  # no standard error
        sections.append(Section("Pooled descriptives", [formatted(table)]))
    return sections


def formatted(table: pd.DataFrame, ratio: str | None = None) -> Grid:
    """A table's headings and rows as text, with each row's name first."""
    columns = {"": [str(name) for name in table.index]}
    if "df" in table and "z" in table:  # of Student's t
        table = table.rename(columns={"z": "t", "df": "degrees"})
    for name in table.columns.drop(RATIO_COLUMNS, errors="ignore"):
        columns[_HEADINGS.get(name, name.replace("_", " "))] = [_cell(name, x) for x in table[name]]
    if "ratio" in table:
        columns[f"{ratio} (95% CI)"] = [
            "" if np.isnan(x) else f"{number(x, 3)} ({number(low, 3)} to {number(high, 3)})"
            for x, low, high in table[RATIO_COLUMNS].to_numpy()
        ]
    return Grid(list(columns), [Row(row) for row in zip(*columns.values(), strict=True)])


def _cell(column: str, x: float) -> str:
    if np.isnan(x):
        return ""
    if column == "p":
        return p_value(x)
    if column == "degrees":
        return degrees(x)
    styles = {"df": ",.0f", "n": ",.0f", "I2": ".0%", "Q": ".1f"}
    styles |= dict.fromkeys(["z", "t", "distance", "distance_included"], ".2f")
    return format(x, styles[column]) if column in styles else number(x)


def coding_line(record: Record) -> str:
    """What the rows' labels leave unsaid: where intercepts and main effects hold."""
    model = record.study.model
    scaled = {factor.column for factor in model.formula.factors if takes_scale(factor)}
    notes = [
        f"{column_label(model, name)} centred at {amount(model, name, column.center)}"
        for name, column in model.columns.items()
        if column.center and name in scaled
    ]
    center = model.columns[model.outcome].center
    if center and takes_scale(model.formula.outcome[0]) and not model.design.constant:
        notes.append(f"{model.outcome} centred at {amount(model, model.outcome, center)}")
    return f"Coding: {'; '.join(notes)}." if notes else ""

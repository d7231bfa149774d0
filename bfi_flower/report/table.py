"""The coefficient table that the terminal, the CSV file and the report all show."""

import csv
import io
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bfi_flower.report.labels import amount, fitted_unit, row_labels, term_label
from bfi_flower.results import by_site, estimates
from bfi_flower.results.record import Record
from bfi_flower.results.units import step, takes_scale, to_recorded

_HEADINGS = {"lower": "2.5%", "upper": "97.5%", "I2": "I²"}
_SPREADS = ("sd", "pooled_sd", "pooled_included_sd")
_LOCATIONS = (
    *("estimate", "lower", "upper", "closed_form"),
    *("pooled", "pooled_included", "weighted_average", "largest_site"),
)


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


def recorded(
    record: Record, table: pd.DataFrame, terms: Sequence[str] | None = None, *, shift: bool = True
) -> pd.DataFrame:
    """A table of estimates in the outcome's recorded units, as `row_labels` describes them.

    `terms` gives each row's term, unless rows are named as in `params`. A difference takes no
    `shift`, which is the outcome's centre.
    """
    model = record.study.model
    terms = _terms(record, table) if terms is None else terms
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
        table["z"], table["p"] = (
            table["z"].mask(moved, z),
            table["p"].mask(moved, 2 * ndtr(-abs(z))),
        )
    return table


def _terms(record: Record, table: pd.DataFrame) -> list[str]:
    layout = record.posterior.layout
    term_of = dict(zip(layout.names, layout.term_of, strict=True))
    return [layout.terms[term_of[name]] for name in table.index]


def labelled(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """A table by parameter, for a reader: in recorded units, with the rows' labels for names."""
    return recorded(record, table).rename(index=row_labels(record))


def site_lines(record: Record) -> dict[str, pd.DataFrame]:
    """The study's declared lines, by their term's label and in recorded units."""
    lines = {}
    for term, line in by_site.declared_lines(record).items():
        shown = recorded(record, line, [term] * len(line), shift=False)
        if offset := to_recorded(record.study.model, term)[
            0
        ]:  # only the line's own intercept moves
            shown.loc[term, ["estimate", "lower", "upper"]] += offset
            shown.loc[term, ["t", "p"]] = np.nan
        lines[term_label(record.study.model, term)] = shown
    return lines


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
    """What the rows' labels leave unsaid: where intercepts and main effects hold."""
    model = record.study.model
    scaled = {factor.column for factor in model.formula.factors if takes_scale(factor)}
    notes = [
        f"{name} centred at {amount(model, name, column.center)}"
        for name, column in model.columns.items()
        if column.center and name in scaled
    ]
    center = model.columns[model.outcome].center
    if center and takes_scale(model.formula.outcome[0]) and not model.design.constant:
        notes.append(f"{model.outcome} centred at {amount(model, model.outcome, center)}")
    return notes


def as_csv(table: pd.DataFrame, label: str) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([label, *table.columns])
    for name, *values in table.itertuples():
        writer.writerow([_inert(name), *("" if pd.isna(x) else _inert(x) for x in values)])
    return out.getvalue()


def _inert(name: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless a quote mark comes first."""
    if isinstance(name, str) and (name.lstrip()[:1] in tuple("=+-@") or name[:1] in tuple("\t\r")):
        return f"'{name}"
    return name


def coefficient_csv(record: Record, sites: bool) -> str:
    """The columns of `table()` as they were fitted, and then each effect in recorded units."""
    model, table = record.study.model, coefficients(record, sites)
    terms, effects = _terms(record, table), recorded(record, table)
    steps = {
        name: step(model, parts)
        for name, parts in zip(model.design.names, model.design.products, strict=True)
    }
    table = table.assign(
        estimate_unit=[fitted_unit(model, term) for term in terms],
        label=table.index.map(row_labels(record)),
        effect=effects["estimate"],
        effect_sd=effects["sd"],
        effect_lower=effects["lower"],
        effect_upper=effects["upper"],
        effect_per_unit=effects["estimate"] / [steps.get(term, np.nan) for term in terms],
    )
    return as_csv(table, "term")

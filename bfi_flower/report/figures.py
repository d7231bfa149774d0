"""The figures, drawn with matplotlib. Names are drawn as they are, never as mathematics."""

import io
import warnings
from collections.abc import Mapping
from textwrap import fill
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bfi_flower.report.labels import row_labels, term_label
from bfi_flower.report.table import coefficients, recorded
from bfi_flower.results import by_site, estimates
from bfi_flower.results.record import Record
from bfi_flower.text import printable

_INK, _PALE, _ACCENT = "#1f4e79", "#8fa9c2", "#b8452a"
_MOST_LABELS = 30
_MOST_PANELS = 24
STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "bfi-flower",
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def _labels(names: Any) -> list[str]:
    """A long name loses its middle, since its end may hold the unit."""
    return [
        name if len(name) <= 48 else f"{name[:24]}…{name[-23:]}" for name in map(printable, names)
    ]


def _intervals(ax: Axes, table: pd.DataFrame, size: float = 5) -> None:
    y, many = np.arange(len(table)), len(table) > 500
    colour = _INK if size > 2 else _PALE
    ax.hlines(y, table["lower"], table["upper"], color=colour, lw=size / 4, rasterized=many)
    ax.plot(table["estimate"], y, "s", color=_INK, ms=size, rasterized=many)
    ax.set_ylim(len(table) - 0.4, -0.6)


def forest(record: Record, ax: Axes | None = None, *, standalone: bool = False) -> Axes:
    """The covariates' effects; as ratios on a log axis where the family has them."""
    table, ratio = recorded(record, coefficients(record, sites=False)), record.study.model.ratio
    effects = table[table.index.isin(np.array(record.posterior.layout.names)[record.effects])]
    if len(effects):
        table = effects[["estimate", "lower", "upper"]]
    else:
        ratio = None
    if ax is None:
        make: Any = Figure
        if not standalone:
            from matplotlib.pyplot import figure as make
        ax = make(figsize=(7, 0.8 + 0.3 * len(table)), layout="constrained").add_subplot()
    _intervals(ax, np.exp(table.clip(-30, 30)) if ratio else table)
    columns = record.study.model.columns.values()
    if standalone or any(each.label or each.unit or each.rescaled for each in columns):
        table = table.rename(index=row_labels(record))
    ax.set_yticks(range(len(table)), _labels(table.index), parse_math=False)
    ax.axvline(1 if ratio else 0, color="grey", lw=0.8, zorder=0)
    if ratio:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        ticks = LogLocator(subs=(1, 2, 5) if high / low < 500 else (1,))
        ax.xaxis.set_major_locator(MaxNLocator(6) if high / low < 8 else ticks)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel(f"{(ratio or 'estimate').capitalize()} with 95% interval")
    return ax


def sites_against_combined(record: Record) -> list[Figure]:
    """A panel a term, in rows of three. Many sites are sorted by their estimate, and not named."""
    layout, combined = record.posterior.layout, recorded(record, estimates.table(record))
    named = len(layout.sites) <= _MOST_LABELS
    height = 0.9 + 0.17 * len(layout.sites) if named else 3.0
    figures = []
    for j, term in enumerate(layout.terms[:_MOST_PANELS]):
        if j % 3 == 0:
            figures.append(Figure(figsize=(8, height), layout="constrained"))
        ax = figures[-1].add_subplot(1, 3, j % 3 + 1)
        local = recorded(record, by_site.estimates(record, term, 0.05), [term] * len(layout.sites))
        order = np.arange(len(local)) if named else np.argsort(local["estimate"].to_numpy())
        local, target = local.iloc[order], combined.iloc[layout.index[order, j]]
        _intervals(ax, local, 4 if named else 1.2)
        if layout.varies_by[j] is None:
            ax.axvspan(*target.iloc[0][["lower", "upper"]], color=_ACCENT, alpha=0.2, lw=0)
            ax.axvline(target["estimate"].iloc[0], color=_ACCENT, lw=1)
        else:
            ax.plot(target["estimate"], range(len(local)), "|", color=_ACCENT, ms=9 if named else 3)
        if not named:  # the vaguest sites would squeeze all others into a line
            low, high = local["lower"].quantile(0.25), local["upper"].quantile(0.75)
            ax.set_xlim(min(low, local["estimate"].min()), max(high, local["estimate"].max()))
        labels = _labels(local.index) if j % 3 == 0 else [""] * len(local)
        ax.set_yticks(*((range(len(local)), labels) if named else ([], [])))
        ax.set_title(fill(_labels([term_label(record.study.model, term)])[0], 28), fontsize=10)
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], prune="both"))
    return figures


def survival(curves: Mapping[str, pd.DataFrame], time: str) -> Figure:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    ax, lines = figure.add_subplot(), []
    for curve in curves.values():
        lines += ax.plot(curve["time"], curve["prediction"])
        colour = lines[-1].get_color()
        ax.fill_between(
            curve["time"], curve["lower"], curve["upper"], color=colour, alpha=0.15, lw=0
        )
    ax.set(xlabel=printable(time), ylabel="Survival", ylim=(0, 1.02), xlim=(0, None))
    ax.legend(lines, _labels(curves), frameon=False)
    return figure


def svg(figure: Any) -> str:
    """An <svg> element. matplotlib escapes all text in it."""
    out = io.StringIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a missing glyph: the browser draws the text
        figure.savefig(
            out,
            format="svg",
            dpi=150,
            metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]),
        )
    text = out.getvalue()
    return text[text.index("<svg") :]


def styled() -> Any:
    return matplotlib.rc_context(STYLE)

"""Figures with a row for each site: its own estimates, and its shrunken random effects."""

from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bfi_flower.report.figures import ACCENT, INK, PALE, WIDTH, ratio_axis, short
from bfi_flower.report.labels import measure, term_label
from bfi_flower.report.section import upper_first
from bfi_flower.report.table import recorded
from bfi_flower.report.variation import shows_as_ratio
from bfi_flower.results import by_site, estimates
from bfi_flower.results.record import Record

MOST_NAMED = 40
MOST_PANELS = 24
_ABREAST = 4
_ALL_PRIOR = 0.9  # of a variance: the site has no patient at that level, or at the reference
_ENDS = ["estimate", "lower", "upper"]


def own_estimates(record: Record, term: str) -> pd.DataFrame:
    """In recorded units, and NaN where a site's estimate only repeats the prior."""
    layout = record.posterior.layout
    table = recorded(record, by_site.estimates(record, term, 0.05), [term] * len(layout.sites))
    share = by_site.local_fits(record).prior_share[:, layout.terms.index(term)]
    table.loc[share > _ALL_PRIOR, _ENDS] = np.nan
    return table[_ENDS]


def panels(record: Record) -> list[Figure]:
    """A panel a term. Many sites are sorted by their estimate, and not named."""
    layout = record.posterior.layout
    terms, named = layout.terms[:MOST_PANELS], len(layout.sites) <= MOST_NAMED
    abreast = min(_ABREAST, max(len(terms), 2))
    height = 0.9 + 0.115 * len(layout.sites) if named else 2.4
    figures = []
    for j, term in enumerate(terms):
        if j % abreast == 0:
            figures.append(Figure(figsize=(WIDTH, height), layout="constrained"))
            grid = figures[-1].subplots(1, abreast)
            for unused in grid[len(terms) - j :]:
                unused.set_axis_off()
        ax = grid[j % abreast]
        _panel(ax, record, term, named)
        if j % abreast == 0:
            _name_sites(ax, layout.sites if named else [])
    return figures


def _panel(ax: Axes, record: Record, term: str, named: bool) -> None:
    model, layout = record.study.model, record.posterior.layout
    j, local = layout.terms.index(term), own_estimates(record, term)
    combined = recorded(record, estimates.table(record))[_ENDS].iloc[layout.index[:, j]]
    if not named:
        order = np.argsort(local["estimate"].to_numpy())[: local["estimate"].count()]
        local, combined = local.iloc[order], combined.iloc[order]
    limits, is_ratio = _limits(local, combined), shows_as_ratio(record, term)
    if is_ratio:
        local, combined, limits = (np.exp(x.clip(-30, 30)) for x in (local, combined, limits))
    _intervals(ax, local, named)
    for row in np.flatnonzero(local["estimate"].isna()):
        left_edge = ax.get_yaxis_transform()
        ax.text(
            0.03, int(row), "no estimate", color="grey", size=6, va="center", transform=left_edge
        )
    if layout.varies_by[j] is not None:
        ax.plot(combined["estimate"], range(len(local)), "|", color=ACCENT, ms=7 if named else 3)
    elif len(combined):
        ax.axvspan(*combined.iloc[0][["lower", "upper"]], color=ACCENT, alpha=0.2, lw=0)
        ax.axvline(combined["estimate"].iloc[0], color=ACCENT, lw=1)
    if np.isfinite(limits).all() and limits[0] < limits[1]:
        ax.set_xlim(*limits)
    if is_ratio:
        ratio_axis(ax, 4)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.set_title(fill(short([term_label(model, term)])[0], 24), fontsize=8)
    ax.set_xlabel(upper_first(measure(model)) if is_ratio else "Coefficient")


def _limits(local: pd.DataFrame, combined: pd.DataFrame) -> np.ndarray:
    """The vaguest sites would squeeze all others into a line, so they run off the axis."""
    width = local["upper"] - local["lower"]
    usual = pd.concat([local[width <= 2 * width.median()], combined])
    low, high = usual["lower"].min(), usual["upper"].max()
    return np.array([low, high]) + 0.05 * (high - low) * np.array([-1, 1])


def caterpillars(record: Record) -> list[Figure]:
    """For each random term, the sites' shrunken effects in order of size."""
    random, model, figures = record.uncertainty.random, record.study.model, []
    for term in random.terms if random and random.sites else ():
        table = by_site.site_effects(record, term).sort_values("estimate")
        table = recorded(record, table, [term] * len(table), shift=False)[_ENDS]
        named = len(table) <= MOST_NAMED
        height = 0.7 + 0.115 * len(table) if named else 3.0
        figures.append(Figure(figsize=(WIDTH, height), layout="constrained"))
        ax = figures[-1].add_subplot()
        _intervals(ax, table, named)
        _name_sites(ax, list(table.index) if named else [])
        ax.axvline(0, color=ACCENT, lw=1)
        label = short([term_label(model, term)])[0]
        ax.set_xlabel(f"{label}: a site's shrunken departure from the mean, with 95% interval")
    return figures


def _intervals(ax: Axes, table: pd.DataFrame, named: bool) -> None:
    y, many = np.arange(len(table)), len(table) > 500
    colour, width, size = (INK, 0.8, 2.8) if named else (PALE, 0.4, 1.2)
    ax.hlines(y, table["lower"], table["upper"], color=colour, lw=width, rasterized=many)
    ax.plot(table["estimate"], y, "s", color=INK, ms=size, rasterized=many)
    ax.set_ylim(max(len(table), 1) - 0.3, -0.7)
    ax.set_yticks([])


def _name_sites(ax: Axes, names: list[str]) -> None:
    ax.set_yticks(range(len(names)), short(names), fontsize=7)
    ax.set_ylabel("Site" if names else "Sites, sorted by estimate")

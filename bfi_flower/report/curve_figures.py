"""Survival curves: the life table's, with the numbers at risk, and those that a model fits."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bfi_flower.report import described
from bfi_flower.report.figures import COLOURS, MARKERS, WIDTH, short, wrapped
from bfi_flower.report.labels import level_label, study_label, with_unit
from bfi_flower.results.life_table import ANY_EVENT, with_interval
from bfi_flower.results.record import Record
from bfi_flower.text import printable

_CLOSEST = 0.06  # of the time axis: numbers at risk that stand nearer would overlap


def drawn(record: Record) -> dict[str, list[Figure]]:
    """Return the figures of `described.sections`, by their section's key."""
    if not (tables := described.life_tables(record)):
        return {}
    study, model = record.study, described.life_model(record.study)
    time, fine = with_unit(study, model.times[-1]), described.life_tables(record, fine=True)
    tests, figures = described.log_rank_texts(record), []
    for cause in model.causes or [None]:
        figures.append(figure := life_table(tables, time, cause, fine))
        title = study_label(study, model.outcome)  # in print it can stand pages from its table
        if cause:
            figure.set_label(level_label(study, model.outcome, cause))
            title += f": {figure.get_label()}"
        (title,) = wrapped([title], 50)
        figure.axes[0].set_title(title, loc="left", fontsize=8, fontweight="bold")
        if text := tests.get(cause or ANY_EVENT):
            test = "Cause-specific log-rank" if cause else "Log-rank"
            figure.axes[0].set_title(f"{test} {text}", loc="right", fontsize=8)
    return {described.LIFE: figures}


def life_table(
    tables: Mapping[str, pd.DataFrame],
    time: str,
    cause: str | None = None,
    fine: Mapping[str, pd.DataFrame] | None = None,
) -> Figure:
    """Draws the survival, or the cumulative incidence of one of several competing causes.

    `tables` are parts of `life_table`, by the heading of their group. They give the markers and
    the numbers at risk, while the lines go through all times of the `fine` ones.
    """
    below = 0.2 + 0.15 * len(tables)
    figure = Figure(figsize=(WIDTH, 2.5 + below), layout="constrained")
    ax, numbers = figure.subplots(2, sharex=True, height_ratios=[1.8, below])
    every_time = sorted({0.0}.union(*(table.index for table in tables.values())))
    ticks, lines = _spaced(every_time), []
    for k, (heading, table) in enumerate(tables.items()):
        colour, marker = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)]
        times = [0.0, *table.index]  # a group's sparse intervals are merged
        x, estimate, lower, upper = _points((fine or {}).get(heading, table), cause)
        marked = [j for j, each in enumerate(x) if each in times]
        lines += ax.plot(x, estimate, color=colour, marker=marker, markevery=marked, ms=3, lw=1.1)
        ax.fill_between(x, lower, upper, color=colour, alpha=0.15, lw=0)
        at_risk = dict(zip(times, [table["at_risk"].iloc[0], *table["remaining"]], strict=True))
        for tick in filter(at_risk.__contains__, ticks):
            numbers.text(tick, k, f"{at_risk[tick]:,}", ha="center", va="center", color=colour)
    if len(tables) > 1:
        ax.legend(lines, short(tables), frameon=False, loc="best")
    if cause:
        ax.set(xlabel=printable(time), ylabel="Cumulative incidence, %\n(95% CI)", ylim=(0, None))
    else:
        _label(ax, time)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlim(-0.035 * every_time[-1], 1.035 * every_time[-1])
    ax.tick_params(labelbottom=True)
    numbers.set_yticks(range(len(tables)), short(tables))
    numbers.set_ylim(len(tables) - 0.5, -0.5)
    numbers.set_title("Number at risk", loc="left", fontsize=8, fontweight="bold", pad=2)
    numbers.tick_params(length=0, labelbottom=False)
    numbers.spines[:].set_visible(False)
    return figure


def _points(table: pd.DataFrame, cause: str | None) -> list[list[float]]:
    """The times from 0, and at each the estimate and its interval in percent."""
    known = with_interval(table, cause) if cause else table[["survival", "lower", "upper"]]
    known = known.dropna(subset=known.columns[0])
    ends = (known[name].fillna(known.iloc[:, 0]) for name in known)
    return [[0.0, *known.index], *([0.0 if cause else 100.0, *(100 * each)] for each in ends)]


def _spaced(times: list[float]) -> list[float]:
    kept = times[:1]
    for time in times[1:]:
        if time - kept[-1] >= _CLOSEST * times[-1]:
            kept.append(time)
    return kept


def fitted(curves: Mapping[str, pd.DataFrame], time: str) -> Figure:
    figure = Figure(figsize=(WIDTH, 2.6), layout="constrained")
    ax, lines = figure.add_subplot(), []
    for colour, curve in zip(COLOURS, curves.values(), strict=False):
        survival, lower, upper = (100 * curve[name] for name in ("prediction", "lower", "upper"))
        lines += ax.plot(curve["time"], survival, color=colour, lw=1.2)
        ax.fill_between(curve["time"], lower, upper, color=colour, alpha=0.15, lw=0)
    _label(ax, time)
    ax.margins(x=0)
    ax.legend(lines, short(curves), frameon=False, loc="best")
    return figure


def _label(ax: Axes, time: str) -> None:
    """The axis starts at 0, or at a round number if all that is drawn lies well above half."""
    lowest = next((start for start in (90, 80, 70, 60, 50) if ax.dataLim.y0 > start + 3), 0)
    ax.set(
        xlabel=printable(time),
        ylabel="Survival, % (95% CI)",
        ylim=(lowest, 100 + (100 - lowest) / 40),
    )

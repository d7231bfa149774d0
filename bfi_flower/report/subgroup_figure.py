"""The forest plot of the subgroups, with the cells of their table beside it."""

from collections.abc import Sequence
from itertools import zip_longest
from textwrap import wrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bfi_flower.models.linalg import Array
from bfi_flower.report import subgroups
from bfi_flower.report.figures import ACCENT, INK, WIDTH, ratio_axis, wrapped
from bfi_flower.report.labels import measure
from bfi_flower.report.section import upper_first
from bfi_flower.results.record import Record

_LINE = 0.135  # inches of one line of text
_GAP = 0.04  # and between two rows
# In inches from the left: where the plot lies, and where each column of numbers ends.
_PLOT, _RIGHT_EDGES = (2.6, 4.45), (2.45, 5.9, WIDTH - 0.05)


def forest(record: Record) -> Figure:
    model, lines = record.study.model, subgroups.lines(record)
    names = wrapped((line.row.cells[0] for line in lines), 30)
    heights = np.array([_GAP + _LINE * (1 + name.count("\n")) for name in names])
    below_top = heights.cumsum() - heights / 2
    axis = f"{upper_first(measure(model))} for {subgroups.comparison(record)}"
    (axis,) = wrapped([axis], 80)
    top, body, bottom = 0.4, heights.sum(), 0.45 + _LINE * axis.count("\n")
    height = top + body + bottom
    figure = Figure(figsize=(WIDTH, height))
    left, right = _PLOT
    ax = figure.add_axes((left / WIDTH, bottom / height, (right - left) / WIDTH, body / height))
    ax.set(ylim=(body, 0), yticks=[], xlabel=axis)
    ax.spines["left"].set_visible(False)

    def write(cells: Sequence[str], y: float, *, indent: float = 0, bold: bool = False) -> None:
        places = zip((0.05 + indent, *_RIGHT_EDGES), cells, strict=False)
        for k, (x, text) in enumerate(places):
            style = {"ha": "right" if k else "left", "va": "center"}
            weight = "bold" if bold else "normal"
            figure.text(x / WIDTH, 1 - (top + y) / height, text, style, weight=weight)

    columns = zip(subgroups.headings(record), (30, 10, 21, 11), strict=True)
    broken = [wrap(heading, width)[::-1] for heading, width in columns]
    for k, cells in enumerate(zip_longest(*broken, fillvalue="")):  # from the lowest line up
        write(cells, -(k + 0.8) * _LINE, bold=True)
    for line, name, y in zip(lines, names, below_top, strict=True):
        is_level = line.row.style == "indented"
        write([name], y, indent=0.12 * is_level, bold=not is_level)
        write(["", *line.row.cells[1:]], y)
    drawn = [(y, line) for y, line in zip(below_top, lines, strict=True) if line.effect]
    _intervals(ax, drawn, bool(model.ratio))
    return figure


def _intervals(ax: Axes, drawn: list[tuple[float, subgroups.Line]], is_ratio: bool) -> None:
    """An interval that runs off the axis ends in an arrow."""
    effects = np.array([line.effect for _, line in drawn])
    if is_ratio:
        low, high = np.exp(_limits(np.log(effects.clip(1e-13, 1e13))))
    else:
        low, high = _limits(effects)
    ax.axvline(1 if is_ratio else 0, color="grey", lw=0.8, zorder=0)
    for (y, line), (estimate, lower, upper) in zip(drawn, effects, strict=True):
        colour, marker = (ACCENT, "D") if line.is_overall else (INK, "s")
        ax.hlines(y, max(lower, low), min(upper, high), color=colour, lw=1.1)
        ax.plot([estimate], [y], marker, color=colour, ms=4)
        for end, arrow, is_cut in ((low, "<", lower < low), (high, ">", upper > high)):
            if is_cut:
                ax.plot([end], [y], arrow, color=colour, ms=4, clip_on=False)
    ax.set_xlim(low, high)
    if is_ratio:
        ratio_axis(ax, 5)
    else:
        ax.locator_params(axis="x", nbins=4)


def _limits(effects: Array) -> Array:
    """They hold no effect, and all intervals but those so wide as to squeeze the others."""
    width = effects[:, 2] - effects[:, 1]
    usual = np.append(effects[width <= 4 * np.median(width)], 0.0)
    return np.array([usual.min(), usual.max()]) + 0.05 * np.ptp(usual) * np.array([-1, 1])

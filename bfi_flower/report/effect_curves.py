"""The curve of each spline or power: a table at a few round values, and its figure."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bfi_flower.errors import StudyError
from bfi_flower.report.figures import COLOURS, WIDTH, ratio_axis, wrapped
from bfi_flower.report.labels import (
    amount,
    column_label,
    effect_heading,
    further_models,
    named_models,
    outcome_label,
    trait,
    with_unit,
)
from bfi_flower.report.numbers import p_equals
from bfi_flower.report.section import Grid, Row, Section, sentences
from bfi_flower.report.table import as_effects, effect_cell
from bfi_flower.results import effect_curve
from bfi_flower.results.joint_tests import curved_columns, nonlinearity
from bfi_flower.results.record import Record

_MOST_LINES = 4
_Curves = dict[str, pd.DataFrame]  # by the heading of each line, or "" if there is just one
_ENDS = ["estimate", "lower", "upper"]


def drawn(main: Record) -> Iterator[tuple[Section, list[Figure]]]:
    """The curves of all models. Only the first says what holds for all their axes."""
    caveat = "No site sent its lowest or highest value, so an axis need not be the patients' range."
    for name, record in named_models(main).items():
        for column in curved_columns(record.study.model):
            title = f"Effect of {column_label(record.study.model, column)}"
            title += f", in the {name} model" if further_models(main) else ""
            try:
                section, figure = _curve(record, main, column, title)
            except StudyError as why:
                yield Section(title, note=f"No curve is drawn. {why}"), []
            else:
                yield replace(section, note=caveat), [figure]
                caveat = ""


def _curve(record: Record, main: Record, column: str, title: str) -> tuple[Section, Figure]:
    """There is a line for each level of the first column with levels that interacts with it."""
    model, grid = record.study.model, effect_curve.default_grid(record, column, main)
    reference = effect_curve.default_reference(model, column, grid)
    held = effect_curve.held_at(model, column)
    split = next((x for x in held if 0 < len(model.columns[x].levels or ()) <= _MOST_LINES), None)
    lines: dict[str, dict[str, str]] = {"": {}}
    if split:
        levels = enumerate(model.columns[split].levels or ())
        lines = {trait(model, split, k): {split: level} for k, level in levels}

    def curves(values: np.ndarray) -> _Curves:
        found = {
            k: effect_curve.curve(record, column, values, reference, at) for k, at in lines.items()
        }
        return {k: as_effects(model, table[_ENDS]) for k, table in found.items()}

    ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(grid[0], grid[-1])
    marks = [x for x in ticks if grid[0] <= x <= grid[-1] and not np.isclose(x, reference)]
    table = _table(record, column, curves(np.sort([*marks, reference])), reference)
    others_held = [trait(model, name, x) for name, x in held.items() if name != split]
    test = nonlinearity(record, column)
    legend = sentences(
        f"The effect on {outcome_label(model)}, against {amount(model, column, reference)}, with a "
        "pointwise 95% band.",
        others_held and f"It holds for {'; '.join(others_held)}.",
        test and f"The Wald test of a straight line gives {p_equals(test.pvalue)}.",
    )
    section = Section(title, [table], legend, is_drawn=True)
    return section, _figure(record, column, curves(grid), reference)


def _table(record: Record, column: str, curves: _Curves, reference: float) -> Grid:
    model, rows = record.study.model, []
    for x in next(iter(curves.values())).index:
        cells = [effect_cell(model, *table.loc[x]) for table in curves.values()]
        rows.append(Row([f"{x:.10g}", *(["reference"] * len(cells) if x == reference else cells)]))
    effect = effect_heading(model)
    headings = (f"{effect}, {line}" if line else effect for line in curves)
    return Grid([with_unit(record.study, column), *headings], rows)


def _figure(record: Record, column: str, curves: _Curves, reference: float) -> Figure:
    model, figure = record.study.model, Figure(figsize=(WIDTH, 2.4), layout="constrained")
    ax, lines, none = figure.add_subplot(), [], 1 if model.ratio else 0
    for colour, style, table in zip(COLOURS, ("-", "--", ":", "-."), curves.values(), strict=False):
        table = table.clip(1e-13, 1e13) if model.ratio else table
        lines += ax.plot(table.index, table["estimate"], style, color=colour, lw=1.3)
        ax.fill_between(table.index, table["lower"], table["upper"], color=colour, alpha=0.15, lw=0)
    ax.axhline(none, color="grey", lw=0.8, zorder=0)
    ax.plot([reference], [none], "o", color="black", ms=3)
    ax.margins(x=0)
    if model.ratio:
        ratio_axis(ax, along="y")
    ax.set_xlabel(wrapped([with_unit(record.study, column)], 100)[0])
    ax.set_ylabel(wrapped([effect_heading(model)], 32)[0])
    if len(curves) > 1:
        ax.legend(lines, wrapped(curves, 70), frameon=False, loc="best")
    return figure

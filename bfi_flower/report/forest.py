"""Forest plots: of one model's effects, and of a plan's models together."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bfi_flower.report.figures import COLOURS, INK, MARKERS, WIDTH, ratio_axis, wrapped
from bfi_flower.report.labels import (
    further_models,
    measure,
    named_models,
    outcome_label,
    row_labels,
)
from bfi_flower.report.models import effects
from bfi_flower.report.section import upper_first
from bfi_flower.report.table import coefficients, labelled
from bfi_flower.results.record import Record

_LABEL_WIDTH = 48
_FARTHEST = 1e13  # a ratio beyond this, or its inverse, is drawn there


def plot(record: Record, ax: Axes | None = None) -> Axes:
    """For `Result.plot`. Rows keep the names of `params` unless the study says more about them."""
    model, table = record.study.model, effects(record)
    is_ratio = bool(model.ratio) and len(table) > 0
    if not len(table):
        table = labelled(record, coefficients(record, sites=False))
    if not any(each.label or each.unit or each.rescaled for each in model.columns.values()):
        table = table.rename(index={label: name for name, label in row_labels(record).items()})
    if ax is None:
        from matplotlib.pyplot import figure

        ax = figure(figsize=(7, 0.8 + 0.3 * len(table)), layout="constrained").add_subplot()
    _series(ax, table, np.arange(len(table)), is_ratio, color=INK, marker="s", ms=5)
    _axes(ax, list(table.index), is_ratio, model.ratio if model.ratio and is_ratio else "estimate")
    return ax


def forests(record: Record) -> list[Figure]:
    """One for each kind of ratio, and one for each outcome of the models without ratios."""
    alike: dict[object, dict[str, Record]] = {}
    for name, each in named_models(record).items():
        model = each.study.model
        if len(effects(each)):
            alike.setdefault(model.ratio or model.formula.outcome, {})[name] = each
    most, figures = len(COLOURS), []
    for models in (list(each.items()) for each in alike.values()):
        for k in range(0, len(models), most):
            figures.append(_together(dict(models[k : k + most]), bool(further_models(record))))
    return figures


def _together(models: dict[str, Record], named: bool) -> Figure:
    tables = {name: effects(each) for name, each in models.items()}
    labels = list(dict.fromkeys(label for table in tables.values() for label in table.index))
    model = next(iter(models.values())).study.model
    is_ratio, what = bool(model.ratio), measure(model)
    if named and not is_ratio:
        what += f" in {outcome_label(model)}"
    lines = max(label.count("\n") + 1 for label in wrapped(labels, _LABEL_WIDTH))
    row = max(0.14 + 0.06 * len(models), 0.14 * lines)
    height = 0.6 + 0.2 * named * ceil(len(models) / 2) + len(labels) * row
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    figure.set_label(what)
    ax, marks = figure.add_subplot(), []
    for k, table in enumerate(tables.values()):
        shift = 0.75 * (k - (len(models) - 1) / 2) / len(models)
        y = np.array([labels.index(label) for label in table.index]) + shift
        marks.append(_series(ax, table, y, is_ratio, color=COLOURS[k], marker=MARKERS[k], ms=3.5))
    _axes(ax, labels, is_ratio, what)
    if named:
        for k in range(0, len(labels), 2):
            ax.axhspan(k - 0.5, k + 0.5, color="#f1f3f6", lw=0, zorder=-1)
        keys = [_key(name, each, models) for name, each in models.items()]
        figure.legend(marks, wrapped(keys, 55), loc="outside upper right", ncols=2, frameon=False)
    return figure


def _key(name: str, record: Record, models: dict[str, Record]) -> str:
    """A model's name, with its outcome where the plot has several."""
    outcomes = {outcome_label(each.study.model) for each in models.values()}
    return f"{name} ({outcome_label(record.study.model)})" if len(outcomes) > 1 else name


def _series(ax: Axes, table: pd.DataFrame, y: Any, is_ratio: bool, **style: Any) -> Any:
    table = table.clip(1 / _FARTHEST, _FARTHEST) if is_ratio else table
    ax.hlines(y, table["lower"], table["upper"], color=style["color"], lw=1.1)
    return ax.plot(table["estimate"], y, ls="none", **style)[0]


def _axes(ax: Axes, labels: list[str], is_ratio: bool, what: str) -> None:
    ax.set_yticks(range(len(labels)), wrapped(labels, _LABEL_WIDTH), parse_math=False)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    ax.axvline(1 if is_ratio else 0, color="grey", lw=0.8, zorder=0)
    if is_ratio:
        ratio_axis(ax)
    ax.set_xlabel(wrapped([f"{upper_first(what)} with 95% interval"], 70)[0], parse_math=False)

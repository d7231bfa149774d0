"""A follow-up's figures: calibration, balance and overlap."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bfi_flower.report.figures import ACCENT, INK, WIDTH, short
from bfi_flower.report.follow_up import balance
from bfi_flower.results.follow_up import tables
from bfi_flower.results.record import Record


def drawn(record: Record) -> dict[str, Figure]:
    """By the key of the section that each goes with."""
    found, made = record.follow_up, {}
    if found and found.calibration:
        made["calibration"] = _calibration(tables.calibration(found))
    if found and found.treatment and found.treatment.balance:
        made["balance"] = _balance(balance(record.study, found.treatment))
    if found and found.treatment and found.treatment.overlap:
        made["overlap"] = _overlap(tables.overlap(found.treatment))
    return made


def _calibration(groups: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(3.4, 3.2), layout="constrained")
    ax, top = figure.add_subplot(), min(1.08 * groups[["predicted", "upper"]].max(axis=None), 1.0)
    ax.plot([0, top], [0, top], color="grey", lw=0.8)
    ax.vlines(groups["predicted"], groups["lower"], groups["upper"], color=INK, lw=1.2)
    ax.plot(groups["predicted"], groups["observed"], "o", color=INK, ms=4, clip_on=False)
    ax.set(xlabel="Predicted risk", ylabel="Observed risk with 95% interval")
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    return figure


def _balance(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(WIDTH, 1.2 + 0.25 * len(table)), layout="constrained")
    ax, y = figure.add_subplot(), np.arange(len(table))
    ax.axvspan(-0.1, 0.1, color="grey", alpha=0.15, lw=0)
    ax.plot(table["before"], y, "o", color=ACCENT, mfc="none", label="Before weighting")
    ax.plot(table["after"], y, "o", color=INK, label="After weighting")
    ax.set_yticks(y, short(table.index))
    ax.set(xlabel="Standardised difference", ylim=(len(table) - 0.4, -0.6))
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def _overlap(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(WIDTH, 2.2), layout="constrained")
    ax, edges = figure.add_subplot(), np.append(table.index, 1.0)
    for arm, colour in (("untreated", ACCENT), ("treated", INK)):
        ax.stairs(table[arm], edges, color=colour, lw=1.5, label=arm.capitalize())
    ax.set(xlabel="Propensity", ylabel="Patients", xlim=(0, 1))
    ax.legend(frameon=False)
    return figure

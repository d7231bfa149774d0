"""The subgroups as a trial's paper prints them: the effect in each level, and the interactions."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bfi_flower.report.labels import effect_heading, level_label, outcome_label, study_label
from bfi_flower.report.numbers import p_value
from bfi_flower.report.section import Grid, Row, Section, sentences
from bfi_flower.report.table import as_effects, effect_cell
from bfi_flower.results import subgroups
from bfi_flower.results.record import Record
from bfi_flower.text import listing


class Line(NamedTuple):
    """A row of the table, and what the forest plot draws in it."""

    row: Row
    effect: tuple[float, float, float] | None = None  # the estimate and its interval
    is_overall: bool = False


def section(record: Record) -> Section | None:
    study, title = record.study, "Subgroups"
    if not study.subgroup_models:
        return None
    withheld = [
        study_label(study, x) for k, x in study.subgroup_models.items() if k in record.withheld
    ]
    note = (
        f"There is no result for {listing(withheld, 10)}; a warning says why." if withheld else ""
    )
    if len(withheld) == len(study.subgroup_models):
        return Section(title, note=note)
    legend = sentences(
        f"The effect of {comparison(record)} on {outcome_label(study.model)},",
        "adjusted as in the main model. Each p is a Wald test that the effect is the same in all",
        "levels, and is not corrected for the number of subgroups.",
    )
    grid = Grid(headings(record), [line.row for line in lines(record)])
    return Section(title, [grid], legend, note, is_drawn=True)


def comparison(record: Record) -> str:
    """Such as "Treatment (Aspirin vs Placebo)"."""
    study, by = record.study, record.study.describe.by or ""
    first, *others = (level_label(study, by, x) for x in study.model.columns[by].levels or ())
    return f"{study_label(study, by)} ({others[0] if len(others) == 1 else 'each arm'} vs {first})"


def headings(record: Record) -> list[str]:
    return ["Subgroup", "Patients", effect_heading(record.study.model), "p for interaction"]


def lines(record: Record) -> list[Line]:
    study, model, by = record.study, record.study.model, record.study.describe.by or ""
    table, overall = subgroups.subgroups(record), subgroups.overall(record)

    def line(name: str, arm: str, n: float, found: pd.Series, is_overall: bool = False) -> Line:
        name += f", {level_label(study, by, arm)}" if len(overall) > 1 else ""
        effect = as_effects(model, found[["estimate", "lower", "upper"]].to_numpy(float))
        cells = [name, "" if np.isnan(n) else f"{n:,.0f}", effect_cell(model, *effect)]
        row = Row(cells, "plain" if is_overall else "indented")
        return Line(row, None if np.isnan(effect).any() else tuple(effect), is_overall)

    found = []
    for column, levels in table.groupby("column", sort=False):
        p = p_value(levels["p_interaction"].iloc[0])
        found.append(Line(Row([study_label(study, column), "", "", p])))
        for (_, level), row in levels.iterrows():
            found.append(line(level_label(study, column, level), row["group"], row["n"], row))
    return found + [line("All patients", arm, record.n, x, True) for arm, x in overall.iterrows()]

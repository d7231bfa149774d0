"""The outcomes of [describe] as a trial reports them: events by arm, and the arms' contrasts."""

import pandas as pd

from bfi_flower.report.labels import group_label, level_label, study_label
from bfi_flower.report.numbers import decimals, interval, ratio_interval
from bfi_flower.report.section import Grid, Row, Section, sentences
from bfi_flower.results.outcomes import outcomes
from bfi_flower.results.plan import NO_GROUP, OVERALL
from bfi_flower.results.record import Record
from bfi_flower.study.study import Study
from bfi_flower.text import listing

_CONTRASTS = ["Risk difference, points (95% CI)", "Risk ratio (95% CI)"]


def outcome_table(record: Record) -> Section | None:
    study, title = record.study, "Outcomes"
    if not study.describe.outcomes:
        return None
    if not (record.plan and record.plan.outcomes):
        return Section(title, note="The disclosure rules withheld this table.")
    table = outcomes(record)
    arms = [x for x in table.index.unique("group") if x not in (OVERALL, NO_GROUP)]
    parts = {name: table.loc[name] for name in record.plan.outcomes}
    grid = _side_by_side(study, parts, arms) if len(arms) <= 2 else _stacked(study, parts, arms)
    legend = "Cells give the events, the patients whose outcome is known, and the percentage."
    if len(arms) > 1:
        legend += f" Differences and ratios are unadjusted, against {group_label(study, arms[0])}."
    gaps = {name: part.loc[OVERALL, "missing"] for name, part in parts.items()}
    unknown = [f"{study_label(study, name)} {n:,}" for name, n in gaps.items() if n]
    withheld = [study_label(study, x) for x in study.describe.outcomes if x not in parts]
    note = sentences(
        unknown and f"Patients whose outcome is not known: {listing(unknown, 50)}.",
        withheld and f"Withheld under the disclosure rules: {listing(withheld, 50)}.",
    )
    return Section(title, [grid], legend, note)


def _side_by_side(study: Study, parts: dict[str, pd.DataFrame], arms: list[str]) -> Grid:
    groups, rows = arms or [OVERALL], []
    for name, part in parts.items():
        lines = [line for _, line in part.reindex(groups).iterrows()]
        contrasts = _contrasts(lines[1]) if len(lines) > 1 else []
        rows.append(Row([_name(study, name), *map(_events, lines), *contrasts]))
    headings = ["Outcome", *(group_label(study, group) for group in groups)]
    return Grid(headings + _CONTRASTS * (len(groups) > 1), rows)


def _stacked(study: Study, parts: dict[str, pd.DataFrame], arms: list[str]) -> Grid:
    """With more than two arms, each has a row."""
    rows = []
    for name, part in parts.items():
        rows.append(Row([_name(study, name)]))
        for arm, line in part.reindex(arms).iterrows():
            cells = [group_label(study, str(arm)), _events(line), *_contrasts(line)]
            rows.append(Row(cells, "indented"))
    return Grid(["Outcome", "Events", *_CONTRASTS], rows)


def _name(study: Study, name: str) -> str:
    """An outcome with levels says which of them is the event, unless that is plain."""
    levels = study.column(name).levels
    event = level_label(study, name, levels[1]) if levels else "1"
    is_plain = event.casefold() in ("1", "y", "yes", "true")
    return study_label(study, name) + ("" if is_plain else f": {event}")


def _events(line: pd.Series) -> str:
    if pd.isna(line["risk"]):
        return ""
    return f"{line['events']:,.0f}/{line['n']:,.0f} ({100 * line['risk']:.1f})"


def _contrasts(line: pd.Series) -> list[str]:
    ends = ("", "_lower", "_upper")
    x, lower, upper = (100 * line[f"risk_difference{end}"] for end in ends)
    difference = interval(x, lower, upper, max(decimals(upper - lower), 1))
    return [difference, ratio_interval(*(line[f"risk_ratio{end}"] for end in ends))]

"""The tables of [describe] as a journal prints them: Table 1 and the life table."""

import pandas as pd

from bfi_flower.report.labels import group_label, study_label, with_unit
from bfi_flower.report.numbers import decimals, percent_interval
from bfi_flower.report.section import Grid, Row, Section, sentences
from bfi_flower.results import life_table, table_one
from bfi_flower.results.incidence import with_interval
from bfi_flower.results.plan import NO_GROUP, OVERALL, by_group, declared
from bfi_flower.results.record import Record
from bfi_flower.study.model import Model
from bfi_flower.study.plan_checks import life_table_source
from bfi_flower.study.study import Study
from bfi_flower.text import counted, listing

_WITHHELD = "The disclosure rules withheld this table."


def first_table(record: Record) -> Section | None:
    study, title = record.study, "Table 1. The patients analysed"
    if not study.describe.columns:
        return None
    if not (record.plan and record.plan.columns):
        return Section(title, note=_WITHHELD)
    table = table_one.table_one(record)
    groups = list(table.columns.drop(["smd", "sites", "patients"], errors="ignore"))
    parts = {name: table.loc[name] for name in record.plan.columns}
    fullest = max(parts.values(), key=lambda part: part["patients"].iloc[0])
    sizes = fullest.loc[["n", "missing"], groups].sum()
    rows = [Row(["Patients", *(f"{size:,.0f}" for size in sizes)])]
    for name in study.describe.columns:
        if name in parts:
            rows += _column_rows(study, name, parts[name], groups)
        else:
            rows.append(Row([study_label(study, name), "withheld"]))
    headings = ["", *(group_label(study, group) for group in groups)]
    arms = [group_label(study, group) for group in groups if group not in (OVERALL, NO_GROUP)]
    legend = "Percentages are of those with a value."
    if len(arms) > 1:
        headings.append("SMD")
        which = f"{arms[1]} minus {arms[0]}" if len(arms) == 2 else "the largest of any two groups"
        legend += f" SMD is the standardised mean difference, {which}."
    grid = Grid(headings, [Row(row.cells[: len(headings)], row.style) for row in rows])
    return Section(title, [grid], legend, _basis_of_columns(record, parts))


def _column_rows(study: Study, name: str, part: pd.DataFrame, groups: list[str]) -> list[Row]:
    def shares(level: str) -> list[str]:
        counts, percents = part.loc[f"n[{level}]", groups], part.loc[f"percent[{level}]", groups]
        pairs = zip(counts, percents, strict=True)
        cells = ["" if pd.isna(share) else f"{n:,.0f} ({share:.1f})" for n, share in pairs]
        return [*cells, difference(f"percent[{level}]")]

    def difference(statistic: str) -> str:
        smd = part.loc[statistic].get("smd")
        return "" if pd.isna(smd) else f"{smd:z.2f}"

    label = study_label(study, name)
    if levels := declared(study, name).levels:
        rows = [Row([f"{label}, n (%)"])]
        rows += [Row([level, *shares(level)], "indented") for level in levels]
    elif "n[1]" in part.index:
        rows = [Row([f"{label}, n (%)", *shares("1")])]
    else:
        digits = decimals(part.loc["sd", OVERALL] / 5)
        pairs = zip(part.loc["mean", groups], part.loc["sd", groups], strict=True)
        cells = [_mean_and_sd(mean, sd, digits) for mean, sd in pairs]
        rows = [Row([f"{with_unit(study, name)}, mean (SD)", *cells, difference("mean")])]
    gaps = part.loc["missing", groups].fillna(0)
    if gaps.any():
        rows.append(Row(["missing, n", *(f"{gap:,.0f}" for gap in gaps)], "indented"))
    return rows


def _mean_and_sd(mean: float, sd: float, digits: int) -> str:
    if pd.isna(mean):
        return ""
    return f"{mean:z,.{digits}f}" + ("" if pd.isna(sd) else f" ({sd:,.{digits}f})")


def _basis_of_columns(record: Record, parts: dict[str, pd.DataFrame]) -> str:
    study, by_basis = record.study, dict[str, list[str]]()
    for name, part in parts.items():
        by_basis.setdefault(_basis(record, part), []).append(study_label(study, name))
    said = [f"For {listing(names, 20)}: {basis}." for basis, names in by_basis.items()]
    withheld = [study_label(study, name) for name in study.describe.columns if name not in parts]
    return sentences(
        *(said if len(said) > 1 else [f"Based on {next(iter(by_basis))}."]),
        withheld and f"Withheld under the disclosure rules: {listing(withheld, 20)}.",
    )


def _basis(record: Record, table: pd.DataFrame) -> str:
    patients, sites = (int(table[name].iloc[0]) for name in ("patients", "sites"))
    if patients == record.n:  # a site with nobody eligible sends a table too, of zeros
        sites = min(sites, record.site_count)
    return f"{counted(patients, 'patient')} at {counted(sites, 'site')}"


def life_model(study: Study) -> Model:
    """The model whose times and event the life table is of."""
    source = life_table_source(study, study.further)
    assert source
    return source.model


def life_tables(record: Record) -> dict[str, pd.DataFrame]:
    """By heading: that of each group, and that of all patients unless several groups show all."""
    if not (record.plan and record.plan.life):
        return {}
    study, table = record.study, life_table.life_table(record)
    overall, *groups = by_group(study, record.plan.life)
    with_rows = table.index.unique("group")
    shown = [group for group in groups if group in with_rows]
    if len(shown) < max(len(groups), 2) and overall in with_rows:
        shown = [overall, *shown] if len(groups) > 1 else [overall]
    return {group_label(study, group): table.loc[group] for group in shown}


def life(record: Record) -> Section | None:
    study = record.study
    if not study.describe.times:
        return None
    model, tables = life_model(study), life_tables(record)
    title = f"Life table: {study_label(study, model.outcome)}"
    if not tables:
        return Section(title, note=_WITHHELD)
    whole = life_table.life_table(record)
    counts = [name for name in ("at_risk", "entered", "events", "censored") if name in whole]
    rows = []
    for heading, table in tables.items():
        rows += [Row([heading])] if len(tables) > 1 else []
        for end, line in table.iterrows():
            survival = percent_interval(*line[["survival", "lower", "upper"]])
            risks = (with_interval(table, cause).loc[end] for cause in model.causes)
            cells = [f"{line['start']:g} to {end:g}", *(f"{line[x]:,.0f}" for x in counts)]
            cells += [
                survival,
                *("" if pd.isna(x["risk"]) else percent_interval(*x) for x in risks),
            ]
            rows.append(Row(cells, "indented" if len(tables) > 1 else "plain"))
    headings = [name.replace("_", " ").capitalize() for name in counts]
    estimates = ["Event-free", *model.causes] if model.causes else ["Survival"]
    headings += [f"{name}, % (95% CI)" for name in estimates]
    grid = Grid([with_unit(study, model.times[-1]), *headings], rows)
    legend = (
        "At risk is at the start of an interval, and survival at its end. No patient's time left "
        "a site, so the curve is drawn through the dots only. Where an interval has very few "
        "events, entries or censorings, they may be counted in a neighbouring one."
    )
    if model.causes:
        legend += " Events are of any cause, and each cause's column is its cumulative incidence."
    return Section(title, [grid], legend, f"Based on {_basis(record, whole)}.")

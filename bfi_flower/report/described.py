"""The tables of [describe] as a journal prints them: Table 1, the outcomes and the life table."""

import pandas as pd

from bfi_flower.report.labels import group_label, level_label, study_label, with_unit
from bfi_flower.report.numbers import decimals, interval, p_equals, percent_interval, ratio_interval
from bfi_flower.report.section import Grid, Row, Section, sentences, upper_first
from bfi_flower.results import life_table, table_one
from bfi_flower.results.life_table import ANY_EVENT, has_log_rank, log_rank, with_interval
from bfi_flower.results.outcomes import outcomes
from bfi_flower.results.plan import NO_GROUP, OVERALL, PlanTables, by_group
from bfi_flower.results.record import Record
from bfi_flower.study.model import Model
from bfi_flower.study.plan_checks import is_of_all_eligible, life_table_source
from bfi_flower.study.study import Study
from bfi_flower.text import counted, listing

LIFE = "life table"  # the key of its section, and of its figures
_WITHHELD = "The disclosure rules withheld this table."
_CONTRASTS = ["Risk difference, points (95% CI)", "Risk ratio (95% CI)"]


def sections(record: Record) -> list[Section]:
    """Return the tables that the study asks for, in the order of a paper."""
    if not record.has_tables:
        return []
    found = first_table(record), outcome_table(record), life(record)
    return [section for section in found if section]


def methods(record: Record) -> list[str]:
    """Return the sentences on these tables for the paragraph of methods."""
    plan, said = record.plan or PlanTables(), []
    if plan.columns or plan.medians:
        quartiles = ", and its quartiles from counts on a grid of values" * bool(plan.medians)
        said.append(f"Table 1 was computed from the sites' counts and sums{quartiles}.")
    if plan.outcomes:
        intervals = "; risk differences have Newcombe's intervals, and risk ratios Katz's"
        said.append(
            "Each outcome was counted among the patients in whom it is known"
            f"{intervals * bool(record.study.describe.by)}."
        )
    if plan.life:
        how = "Kaplan-Meier estimate from counts on a fine grid of times, with sparse counts merged"
        if plan.life.numbers.ndim == 3:  # from payloads of format 2
            how = "actuarial estimate from counts between the study's times"
        said.append(
            f"Survival is the {how}; errors are Greenwood's, and intervals are on the log-log "
            "scale."
        )
        if causes := life_model(record.study).causes:
            said.append(
                "That survival is free of all competing causes, and the cumulative incidence of "
                "each is the Aalen-Johansen estimate, with errors by the delta method."
            )
        if has_log_rank(record):
            of_causes = ", for each cause on its cause-specific hazard" * bool(causes)
            said.append(f"Groups were compared by the unstratified log-rank test{of_causes}.")
    return said


def first_table(record: Record) -> Section | None:
    study, plan = record.study, record.plan or PlanTables()
    if not study.describe.in_table_one:
        return None
    analysed = "Table 1. The patients analysed"
    title = "Table 1. The eligible patients" if is_of_all_eligible(study) else analysed
    if not (plan.columns or plan.medians):
        return Section(title, note=_WITHHELD)
    table = table_one.table_one(record)
    groups = list(table.columns.drop(["smd", "sites", "patients"], errors="ignore"))
    sent = (x for x in study.describe.in_table_one if x in plan.columns or x in plan.medians)
    parts = {name: table.loc[name] for name in sent}
    fullest = max(parts.values(), key=lambda part: part["patients"].iloc[0])
    if fullest["patients"].iloc[0] == record.n and plan.incomplete:  # all columns fell back
        title = analysed
    sizes = fullest.loc[["n", "missing"], groups].sum()
    rows = [Row(["Patients", *(f"{size:,.0f}" for size in sizes)])]
    for name in study.describe.in_table_one:
        if name in parts:
            rows += _column_rows(study, name, parts[name], groups)
        else:
            rows.append(Row([study_label(study, name), "withheld"]))
    headings = ["", *(group_label(study, group) for group in groups)]
    arms = [group_label(study, group) for group in groups if group not in (OVERALL, NO_GROUP)]
    legend = "Percentages are of those with a value."
    if len(arms) > 1 and plan.columns:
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

    label, rows = study_label(study, name), []
    if levels := study.column(name).levels:
        rows += [Row([f"{label}, n (%)"])]
        rows += [Row([level_label(study, name, x), *shares(x)], "indented") for x in levels]
    elif "n[1]" in part.index:
        rows += [Row([f"{label}, n (%)", *shares("1")])]
    elif "mean" in part.index:
        digits = decimals(part.loc["sd", OVERALL] / 5)
        pairs = zip(part.loc["mean", groups], part.loc["sd", groups], strict=True)
        cells = [_mean_and_sd(mean, sd, digits) for mean, sd in pairs]
        rows += [Row([f"{with_unit(study, name)}, mean (SD)", *cells, difference("mean")])]
    if "median" in part.index:
        cells = _medians(part.loc[["median", "q1", "q3"], groups])
        heading = "median (IQR)" if rows else f"{with_unit(study, name)}, median (IQR)"
        rows += [Row([heading, *cells], "indented" if rows else "plain")]
    gaps = part.loc["missing", groups].fillna(0)
    if gaps.any():
        rows.append(Row(["missing, n", *(f"{gap:,.0f}" for gap in gaps)], "indented"))
    return rows


def _medians(quantiles: pd.DataFrame) -> list[str]:
    """Whole numbers stay whole, and others get the decimals that the quartiles' span calls for."""
    is_whole = not (quantiles % 1 > 0).any(axis=None)
    digits = 0 if is_whole else decimals((quantiles.loc["q3"] - quantiles.loc["q1"]).max() / 5)
    texts = quantiles.map(lambda x: f"{x:z,.{digits}f}")
    return [
        "" if quantiles[group].isna().any() else "{} ({} to {})".format(*texts[group])
        for group in quantiles
    ]


def _mean_and_sd(mean: float, sd: float, digits: int) -> str:
    if pd.isna(mean):
        return ""
    return f"{mean:z,.{digits}f}" + ("" if pd.isna(sd) else f" ({sd:,.{digits}f})")


def _basis_of_columns(record: Record, parts: dict[str, pd.DataFrame]) -> str:
    study, by_basis = record.study, dict[str, list[str]]()
    for name, part in parts.items():
        by_basis.setdefault(_basis(record, part), []).append(study_label(study, name))
    said = [f"For {listing(names, 20)}: {basis}." for basis, names in by_basis.items()]
    withheld = [study_label(study, x) for x in study.describe.in_table_one if x not in parts]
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


def life_tables(record: Record, fine: bool = False) -> dict[str, pd.DataFrame]:
    """By heading: that of each group, and that of all patients unless several groups show all."""
    if not (record.plan and record.plan.life):
        return {}
    study, table = record.study, life_table.life_table(record, fine=fine)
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
    causes = [upper_first(level_label(study, model.outcome, x)) for x in model.causes]
    estimates = ["Event-free", *causes] if causes else ["Survival"]
    headings += [f"{name}, % (95% CI)" for name in estimates]
    grid = Grid([with_unit(study, model.times[-1]), *headings], rows)
    legend = (
        "At risk is at the start of an interval, and survival at its end. No patient's time left "
        "a site, so a curve joins the times at which it can be told. Where an interval has very "
        "few events, entries or censorings, they may be counted in a neighbouring one."
    )
    if model.causes:
        legend += " Events are of any cause, and each cause's column is its cumulative incidence."
    note = sentences(f"Based on {_basis(record, whole)}.", _log_rank_note(record))
    return Section(title, [grid], legend, note, LIFE)


def log_rank_texts(record: Record) -> dict[str, str]:
    """Return the log-rank test's p-value in words, for any event and for each cause."""
    found = log_rank(record)["p"].dropna() if has_log_rank(record) else pd.Series()
    return {str(event): p_equals(p) for event, p in found.items()}


def _log_rank_note(record: Record) -> str:
    study, texts = record.study, log_rank_texts(record)
    if ANY_EVENT not in texts:
        return ""
    test = f"Log-rank test up to time {study.describe.times[-1]:g}: {texts[ANY_EVENT]}"
    return f"{test} for any event." if life_model(study).causes else f"{test}."


def outcome_table(record: Record) -> Section | None:
    study, title = record.study, "Outcomes"
    if not study.describe.outcomes:
        return None
    if not (record.plan and record.plan.outcomes):
        return Section(title, note=_WITHHELD)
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

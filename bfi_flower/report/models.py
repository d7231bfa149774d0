"""The models' estimates as a journal prints them: one in full, and several side by side."""

from itertools import islice

import numpy as np
import pandas as pd

from bfi_flower.report.accuracy import closed_form_line, degree_line, errors_line, errors_name
from bfi_flower.report.labels import (
    criterion_label,
    main_name,
    measure,
    named_models,
    row_labels,
    study_label,
)
from bfi_flower.report.numbers import (
    decimals,
    degrees,
    interval,
    number,
    p_value,
    ratio_interval,
    span,
)
from bfi_flower.report.section import Grid, Row, Section, sentences, upper_first
from bfi_flower.report.table import coefficients, labelled, recorded, units
from bfi_flower.results import nested
from bfi_flower.results.record import Record

_MOST_ABREAST = 4  # more do not fit the width of a page


def effects(record: Record) -> pd.DataFrame:
    """The shared effects of covariates, by label: as ratios where the family has them."""
    table = recorded(record, coefficients(record, sites=False))
    is_effect = table.index.isin(np.array(record.posterior.layout.names)[record.effects])
    table = table.loc[is_effect, ["estimate", "lower", "upper"]].rename(index=row_labels(record))
    with np.errstate(over="ignore"):
        return np.exp(table) if record.study.model.ratio else table


def in_full(record: Record) -> Section | None:
    """The main model's shared and per-group terms."""
    table, ratio = coefficients(record, sites=False), record.study.model.ratio
    if not len(table):
        return None
    coding = "; ".join(units(record))
    legend = sentences(
        ratio and f"A coefficient is the logarithm of its {ratio}.",
        coding and f"Coding: {coding}.",
        (record.confirmation or not record.follow_up) and record.study.model.family.note,
    )
    note = sentences(errors_line(record), degree_line(record), closed_form_line(record))
    title = "The main model in full" if record.study.models else "Coefficients"
    return Section(title, [coefficient_grid(record, table)], legend, note)


def coefficient_grid(record: Record, table: pd.DataFrame) -> Grid:
    """Of some rows of `coefficients`."""
    table, ratio = labelled(record, table), record.study.model.ratio
    columns = {"": list(table.index)}
    if ratio:
        ratios = table[["ratio", "ratio_lower", "ratio_upper"]].to_numpy()
        columns[f"{upper_first(ratio)} (95% CI)"] = [ratio_interval(*each) for each in ratios]
    columns["Coefficient"] = [number(x) for x in table["estimate"]]
    ends = table[["lower", "upper"]].to_numpy()
    columns["95% CI"] = [span(low, high, max(4, decimals(high - low))) for low, high in ends]
    columns["SE"] = [number(x) for x in table["sd"]]
    if "df" in table:
        columns["df"] = [degrees(df) for df in table["df"]]
    columns["p"] = [p_value(p) for p in table["p"]]
    return Grid(list(columns), [Row(row) for row in zip(*columns.values(), strict=True)])


def side_by_side(record: Record) -> Section | None:
    if not record.study.models:
        return None
    models, grids = iter(named_models(record).items()), []
    while record.models and (some := dict(islice(models, _MOST_ABREAST))):
        grids.append(_abreast(record, some))
    withheld = [
        f"{name} has no result: {nested.why_withheld(record, name)}" for name in record.withheld
    ]
    legend = "With 95% intervals. A blank is a term that the model lacks, or fits by site."
    return Section("The models", grids, legend if grids else "", sentences(*withheld))


def _abreast(main: Record, models: dict[str, Record]) -> Grid:
    facts = [_facts(main, each) for each in models.values()]
    rows = [Row([name, *(each[name] for each in facts)]) for name in facts[0]]
    rows = [row for row in rows if any(row.cells[1:])]
    cells = [_effect_cells(each) for each in models.values()]
    measures = [upper_first(measure(each.study.model)) for each in models.values()]
    rows.append(Row(["Effect", *measures], "ruled"))
    for label in dict.fromkeys(label for each in cells for label in each):
        rows.append(Row([label, *(each.get(label, "") for each in cells)], "indented"))
    return Grid(["", *models], rows)


def _facts(main: Record, record: Record) -> dict[str, str]:
    """What a model is of and rests on. A fact is blank where no model has anything to say."""
    study, events, random = record.study, record.event_count, record.uncertainty.random
    narrower = [
        criterion_label(main.study, name, criterion)
        for name, criterion in study.include.items()
        if criterion != main.study.include.get(name)
    ]
    has_own_errors = any(errors_name(each) != errors_name(main) for each in main.models.values())
    dispersion = record.uncertainty.dispersion
    return {
        "Outcome": study_label(main.study, study.model.outcome)
        + (f" = {study.survival.cause}" if study.model.causes else ""),
        "Family": study.family,
        "Subgroup": "; ".join(narrower),
        "Patients": f"{record.n:,}",
        "Events": "" if events is None else f"{events:,}",
        "Sites": f"{record.site_count:,}",
        "Random by site": ", ".join(random.terms) if random else "",
        "Errors": errors_name(record) if has_own_errors else "",
        "Dispersion": "" if dispersion is None else f"{dispersion:.2f}",
    }


def _effect_cells(record: Record) -> dict[str, str]:
    shown = ratio_interval if record.study.model.ratio else interval
    return {label: shown(*each) for label, *each in effects(record).itertuples()}


def comparisons(record: Record) -> Section | None:
    main = main_name(record)
    rows = [
        Row(
            [f"{b or main} against {a or main}", f"{x.statistic:.1f}", str(x.df), p_value(x.pvalue)]
        )
        for (a, b), x in nested.all_nested(record).items()
    ]
    if not rows:
        return None
    legend = "Wald tests that the larger model's further terms are all zero, on the same patients."
    return Section("Nested models", [Grid(["", "χ²", "df", "p"], rows)], legend)

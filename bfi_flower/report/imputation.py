"""What a report says of [impute]: the gaps, the complete cases, and the method."""

import numpy as np
import pandas as pd

from bfi_flower.report.labels import further_models, measure, named_models, row_labels, study_label
from bfi_flower.report.section import Grid, Row, Section, sentences, upper_first
from bfi_flower.report.table import as_effects, effect_cell
from bfi_flower.results import estimates
from bfi_flower.results.intervals import wald_table
from bfi_flower.results.record import Record
from bfi_flower.text import all_of, counted

_LEGEND = (
    "Missing information is the share of an estimate's variance that is due to the gaps. The Monte "
    "Carlo error, in standard errors, is how far other random imputations would move the estimate."
)


def sections(record: Record) -> list[Section]:
    """The gaps by column, and then each model's effects beside those of its complete cases."""
    found = record.imputation
    if not (found and found.complete):
        return []
    study = record.study
    rows = [
        Row([study_label(study, name), f"{count:,}", f"{count / record.n:.1%}"])
        for name, count in found.gaps.items()
    ]
    note = sentences(
        f"{found.complete.n:,} of the {counted(record.n, 'patient')} had no gap.",
        not rows and "The rules withheld the gaps by column.",
    )
    gaps = Section("Imputed values", [Grid(["", "Gaps", "Share"], rows)] if rows else [], note=note)
    models = {name: x for name, x in further_models(record).items() if _has_gaps(x)}
    return [gaps, _beside(record, None), *(_beside(x, name) for name, x in models.items())]


def _has_gaps(record: Record) -> bool:
    found = record.imputation
    return bool(found and found.complete and found.complete.n < record.n)


def _beside(record: Record, name: str | None) -> Section:
    found, model, labels = record.imputation, record.study.model, row_labels(record)
    assert found and found.complete
    pooled, layout = estimates.table(record), record.posterior.layout
    complete = wald_table(layout.names, found.complete.estimate, found.complete.sd, 0.05)

    def cell(table: pd.DataFrame, j: int) -> str:
        ends = table.iloc[j][["estimate", "lower", "upper"]].to_numpy(float)
        return "" if np.isnan(ends).any() else effect_cell(model, *as_effects(model, ends))

    rows = [
        Row(
            [
                labels[layout.names[j]],
                cell(pooled, j),
                cell(complete, j),
                f"{found.missing_information[j]:.0%}",
                f"{found.monte_carlo_error[j] / record.posterior.sd[j]:.2f}",
            ]
        )
        for j in map(int, np.flatnonzero(record.effects & ~layout.own[layout.term_of]))
    ]
    headings = [
        f"{upper_first(measure(model))} (95% CI)",
        f"Imputed, n = {record.n:,}",
        f"Complete cases, n = {found.complete.n:,}",
        "Missing information",
        "Monte Carlo error",
    ]
    title = "Beside the complete cases" + (f", in {name}" if name else "")
    return Section(title, [Grid(headings, rows)], _LEGEND)


def methods(record: Record) -> str:
    """The sentences on imputation for a methods paragraph, with the assumption that it makes."""
    study, found = record.study, record.imputation
    if not study.impute:
        return ""
    if not (found and found.complete):
        return "The planned imputation gave no result, so the analysis is of complete cases."
    names = [study_label(study, name) for name in study.impute.columns]
    gaps = [f"{study_label(study, name)} ({count:,})" for name, count in found.gaps.items()]
    models = [study.further[name] for name in study.further if name not in study.models]
    has_levels = [bool(each.model.outcome_levels) for each in models]
    kinds = ["linear"] * (not all(has_levels)) + ["logistic"] * any(has_levels)
    is_timed = any(each.study.model.times for each in named_models(record).values())
    return sentences(
        f"Missing values of {all_of(gaps or names)} were imputed {found.m} times at each site by",
        "chained equations, assuming that they are missing at random given the outcome and the",
        f"other covariates. The imputation models were {all_of(kinds)} regressions on those",
        "variables" + ", with the square root of the time for a survival outcome" * is_timed + ",",
        f"fitted to the {counted(found.complete.n, 'complete case')} of all sites,",
        "with an intercept for each site."
        if models[0].own.any()
        else "with no effect of the site.",
        "Their parameters were drawn anew for each imputation.",
        "Each imputation's estimate was one Newton step from the fit of a further completed table,",
        "and the estimates were pooled by Rubin's rules.",
        (record.local or record.uncertainty.random or study.descriptives)
        and "What is said of the sites' differences, and any descriptives, is of that one table.",
    )

"""Writes the result file: JSON that is enough by itself to report and predict."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd

from bfi_flower.inference.stored import as_lists
from bfi_flower.results import by_site, descriptives, estimates, nested
from bfi_flower.results.document import (
    ALWAYS,
    COPIED,
    FORMAT,
    ClosedForm,
    Covariance,
    Document,
    LeftOut,
    Row,
    Sites,
)
from bfi_flower.results.flow import flow
from bfi_flower.results.life_table import life_table
from bfi_flower.results.log_rank import has_log_rank, log_rank
from bfi_flower.results.outcomes import outcomes
from bfi_flower.results.record import Record
from bfi_flower.results.table_one import table_one
from bfi_flower.study.study import Study


def to_json(record: Record) -> str:
    """Return the text of the result file, whose keys `Document` lists."""
    document = {"format": FORMAT, **_document(record), "study": _without_keys(record.study)}
    return _layout(document, "") + "\n"


def _without_keys(study: Study) -> Row:
    settings = study.settings()
    settings.pop("coordinator", None)
    if trustee := {name: x for name, x in settings.pop("trustee", {}).items() if name != "key"}:
        settings["trustee"] = trustee
    settings["sites"] = {
        site: {name: value for name, value in entry.items() if name != "key"}
        for site, entry in study.sites.items()
    }
    return settings


def _document(record: Record) -> Row:
    """Return the entries of one model. A further model takes its study from the main one's."""
    study, posterior = record.study, record.posterior
    entries = {name: getattr(record, name) for name in COPIED}
    document = Document.model_construct(
        mode=study.privacy.mode,
        errors=study.errors,
        events=record.events if study.model.times else None,
        flow=flow(record),
        terms=_rows(estimates.table(record), "name"),
        sites=Sites(record.included, [LeftOut(*each) for each in record.left_out.items()]),
        warnings=record.warnings,
        warning_ranks=sorted(each.rank for each in record.cautions),
        dispersion=record.uncertainty.dispersion,
        validation=record.follow_up,
        covariance=Covariance(posterior.cov, posterior.gain, posterior.own_cov),
        **entries,
    )
    _add_accuracy(document, record)
    _add_sites(document, record)
    _add_plan(document, record)
    written = document.model_dump(exclude=None if study.models else {"withheld"})
    if not written["uncertainty"]:
        del written["uncertainty"]
    return {name: value for name, value in written.items() if value is not None or name in ALWAYS}


def _add_accuracy(document: Document, record: Record) -> None:
    if (ladder := record.ladder) and ladder.gap is not None and not np.isfinite(ladder.gap):
        document.ladder = replace(ladder, gap=None)
    if record.closed_form is not None:
        distance = estimates.closed_form_distance(record)
        document.closed_form = ClosedForm(distance=distance, estimates=record.closed_form)
    if record.comparison:
        table = estimates.comparison(record)
        document.comparison = {
            "distance": table["distance"].max(),
            "distance_included": table.get("distance_included", table["distance"]).max(),
            "terms": _rows(table, "name"),
        }


def _add_sites(document: Document, record: Record) -> None:
    if record.local:
        document.heterogeneity = _rows(by_site.heterogeneity(record), "term")
    if random := record.uncertainty.random:
        document.random = _rows(by_site.random_effects(record), "term")
        if random.sites:
            document.site_effects = {
                term: _rows(by_site.site_effects(record, term), "site") for term in random.terms
            }
    if record.study.site_covariates:
        lines = by_site.declared_lines(record)
        document.site_lines = {term: _rows(line, "name") for term, line in lines.items()}


def _add_plan(document: Document, record: Record) -> None:
    if record.moments:
        document.descriptives = _rows(descriptives.descriptives(record), "name")
    if record.plan and (record.plan.columns or record.plan.medians):
        document.table_one = _rows(table_one(record), "column", "statistic")
    if record.plan and record.plan.life:
        document.life_table = _rows(life_table(record), "group", "time")
    if has_log_rank(record):
        document.log_rank = _rows(log_rank(record), "event")
    if record.plan and record.plan.outcomes:
        document.outcomes = _rows(outcomes(record), "outcome", "group")
    if record.study.models:
        document.models = {name: _document(each) for name, each in record.models.items()}
        document.nested = [
            {"smaller": a, "larger": b, "statistic": x.statistic, "df": x.df, "p": x.pvalue}
            for (a, b), x in nested.all_nested(record).items()
        ]


def _layout(document: Row, indent: str) -> str:
    """Write JSON with one line for each row of a table, and one for any other entry."""
    lines = []
    for key, value in document.items():
        if key == "models" and value:
            inner = f"{indent}  "
            each = (f"{inner}{json.dumps(name)}: {_layout(x, inner)}" for name, x in value.items())
            text = "{\n" + ",\n".join(each) + f"\n{indent} }}"
        elif isinstance(value, list) and value and isinstance(value[0], dict | str):
            rows = (f"{indent}  {json.dumps(row, allow_nan=False)}" for row in value)
            text = "[\n" + ",\n".join(rows) + f"\n{indent} ]"
        else:
            text = json.dumps(value, allow_nan=False)
        lines.append(f"{indent} {json.dumps(key)}: {text}")
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _rows(table: pd.DataFrame, *labels: str) -> list[Row]:
    """Return the table as one dict a row. `labels` names the levels of its index."""
    columns = [table.index.get_level_values(k).tolist() for k in range(len(labels))]
    columns += [as_lists(table[name].to_numpy()) for name in table]
    return [dict(zip([*labels, *table], row, strict=True)) for row in zip(*columns, strict=True)]

"""Writes the result file, which is enough to report and predict, and reads that of any release."""

import json
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from bfi_flower.errors import DataError
from bfi_flower.files import StrPath, read_text
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.stored import as_lists
from bfi_flower.models.linalg import Array
from bfi_flower.results import by_site, descriptives, estimates, nested
from bfi_flower.results.caution import Caution, Rank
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
from bfi_flower.results.follow_up.findings import FollowUp
from bfi_flower.results.life_table import has_log_rank, life_table, log_rank
from bfi_flower.results.outcomes import outcomes
from bfi_flower.results.plan import checked
from bfi_flower.results.record import MAIN_MODEL_ONLY, Record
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


def load_record(path: StrPath) -> Record:
    """Read the result file at `path`. Raises DataError if it is damaged, or of a later format."""
    text = read_text(path, limit=2**32)
    try:
        stored = json.loads(text)
        if stored["format"] != FORMAT:
            raise DataError(f"{path} has result format {stored['format']!r}. Upgrade bfi-flower.")
        return _record(Study(**stored["study"]), stored)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError):
        raise DataError(
            f"{path} is not a bfi-flower result, or is damaged. Write it again with --json."
        ) from None


def _record(study: Study, stored: Row) -> Record:
    layout = study.layout(stored["sites"]["included"])
    layout = layout.without_own() if study.hidden_terms.any() else layout
    axes = _axes(layout) | {"random terms": study.random.sum()}
    if "moments" in stored:
        axes["moments"] = len(study.moment_columns.products)
    if "plan" in stored:
        tables, flow = stored["plan"], stored["flow"]
        stored["plan"] = {**tables, "columns": tables["columns"], "life": tables["life"]}
        stored["plan"] |= {x: flow[x] for x in ("ineligible", "incomplete", "incomplete_by_column")}
    document = Document.model_validate(stored, context=axes)
    document.plan = document.plan and checked(study, document.plan)
    further = document.models or {}
    if document.route == "plain" and not (further or document.withheld):  # as `combine` once wrote
        document.withheld = dict.fromkeys(study.models, MAIN_MODEL_ONLY)
    _check_agreement(document, study, layout)
    theta = _column(document.terms, "estimate", layout)
    return Record(
        study=study,
        posterior=Posterior(layout, theta, **vars(document.covariance)),
        events=document.events or 0,
        left_out={each.site: each.reason for each in document.sites.left_out},
        cautions=_cautions(document),
        closed_form=document.closed_form.estimates if document.closed_form else None,
        comparison=document.comparison and _comparison(document.comparison["terms"], layout),
        follow_up=document.validation,
        models={name: _record(study.further[name], each) for name, each in further.items()},
        **{name: getattr(document, name) for name in COPIED},
    )


def _axes(layout: Layout) -> dict[str, int]:
    """Return the length of the axes that `Stored` arrays name."""
    return {
        "sites": len(layout.sites),
        "terms": len(layout.terms),
        "own terms": layout.own.sum(),
        "other terms": (~layout.own).sum(),
        "parameters": len(layout.names),
        "border": len(layout.border),
    }


def _check_agreement(document: Document, study: Study, layout: Layout) -> None:
    """Raise ValueError unless the parts of the file agree with each other and with its study."""
    errors, random = document.uncertainty, document.uncertainty.random
    if layout.names != [row["name"] for row in document.terms]:
        raise ValueError("the terms are not the study's")
    if not np.isfinite(_column(document.terms, "estimate", layout)).all():
        raise ValueError("an estimate is missing")
    if not set(errors.tests) <= set(layout.terms):
        raise ValueError("a test is of no term")
    if random and sorted(random.terms) != sorted(compress(study.terms, study.random)):
        raise ValueError("the random terms are not the study's")
    if document.site_effects and not (random and random.sites):
        raise ValueError("the sites' effects are missing")
    # Without its degrees of freedom or random effects, a result would give narrower intervals.
    had_df = any("df" in row for row in document.terms)
    if had_df != (errors.df is not None) or bool(document.random) != bool(random):
        raise ValueError("a part of the errors is missing")
    rounds = document.confirmation.rounds if document.confirmation else 1
    if (study.is_follow_up or rounds > 1) and not (document.validation or FollowUp()).is_whole:
        raise ValueError("the follow-up's figures are missing")
    if sorted([*(document.models or ()), *document.withheld]) != sorted(study.models):
        raise ValueError("the models are not the study's")
    for name, column in study.subgroup_models.items():
        sizes = (document.models or {}).get(name, {}).get("subgroup_sizes")
        if sizes and len(sizes) != len(study.further[name].model.columns[column].levels or ()):
            raise ValueError("a subgroup's sizes are not those of its levels")


def _column(rows: list[Row], name: str, layout: Layout) -> Array:
    return np.array([row[name] for row in rows], dtype=float).reshape(len(layout.names))


def _comparison(rows: list[Row], layout: Layout) -> dict[str, Array]:
    names = ["pooled", "pooled_sd", "weighted_average", "largest_site"]
    if "pooled_included" in rows[0]:
        names += ["pooled_included", "pooled_included_sd"]
    return {name: _column(rows, name, layout) for name in names}


def _cautions(document: Document) -> list[Caution]:
    """Pair each warning with its rank.

    An older file has no ranks. There, the warnings up to the last that speaks of standard errors
    are taken to be on accuracy, and the others to be notes.
    """
    texts, ranks = document.warnings, document.warning_ranks
    if ranks is None:
        last = max((k for k, text in enumerate(texts) if "standard error" in text), default=-1)
        ranks = [Rank.DOUBTFUL if k <= last else Rank.NOTE for k in range(len(texts))]
    return [Caution(*each) for each in zip(ranks, texts, strict=True)]

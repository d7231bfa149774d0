"""Reads a result file of any release back into a record."""

import json
from itertools import compress

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.files import StrPath, read_text
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.document import COPIED, FORMAT, Document, Row
from bfi_flower.results.follow_up.findings import FollowUp
from bfi_flower.results.plan import checked
from bfi_flower.results.record import MAIN_MODEL_ONLY, Record
from bfi_flower.study.study import Study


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

"""From a result file of any release back to a record. Tables that follow from it are not read."""

import json
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.files import StrPath, read_text
from bfi_flower.inference.heterogeneity import LocalEstimates
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.uncertainty import Uncertainty
from bfi_flower.models.linalg import Array
from bfi_flower.payload.time_grid import TimeGrid
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.file import COUNTS, FORMAT, Document
from bfi_flower.results.follow_up.findings import FollowUp
from bfi_flower.results.plan import PlanTables, Summed, declared
from bfi_flower.results.record import Gap, Ladder, Record, Route, Step
from bfi_flower.study.plan_columns import arms
from bfi_flower.study.study import Study


def load_record(path: StrPath) -> Record:
    text = read_text(path, limit=2**32)
    try:
        document = json.loads(text)
        if document["format"] != FORMAT:
            raise DataError(f"{path} has result format {document['format']!r}. Upgrade bfi-flower.")
        return _record(Study(**document["study"]), document)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError):
        raise DataError(
            f"{path} is not a bfi-flower result, or is damaged. Write it again with --json."
        ) from None


def _array(values: Any, *shape: int, gaps: bool = False) -> Array:
    numbers = np.array(values, dtype=float).reshape(shape)
    if not gaps and not np.isfinite(numbers).all():
        raise ValueError("a number is missing")
    return numbers


def _count(value: Any) -> int:
    if not 0 <= value < 2**53:
        raise ValueError("a count is impossible")
    return int(value)


def _record(study: Study, document: Document) -> Record:
    posterior, version = _posterior(study, document), document.get("version")
    if document["route"] not in get_args(Route):
        raise ValueError("the route is unknown")
    optional: dict[str, Any] = {name: _count(document[name]) for name in COUNTS if name in document}
    optional |= _of_accuracy(document, len(posterior.theta))
    if stored := document["local"]:
        L, d = posterior.layout.index.shape
        by_term = {name: _array(stored[name], L, d, gaps=True) for name in stored if name != "n"}
        optional["local"] = LocalEstimates(n=_array(stored["n"], L), **by_term)
    if "moments" in document:
        width = len(study.moment_columns.products)
        optional["moments"] = tuple(_array(document["moments"], 2, width))
    if study.is_follow_up:
        optional["follow_up"] = FollowUp.from_json(document["validation"])
    if "plan" in document:
        optional["plan"] = _plan(study, document["flow"], document["plan"])
    if study.models:
        optional |= _further(study, document["models"], document["withheld"])
    return Record(
        study=study,
        digest=str(document["digest"]),
        method=str(document["method"]),
        route=document["route"],
        posterior=posterior,
        n=_count(document["n"]),
        events=_count(document["events"] or 0),
        left_out={str(each["site"]): str(each["reason"]) for each in document["sites"]["left_out"]},
        cautions=_cautions(document),
        policy=document["policy"],
        uncertainty=_uncertainty(document, posterior),
        version=None if version is None else str(version),
        **optional,
    )


def _cautions(document: Document) -> list[Caution]:
    """An older file has no ranks. Its warnings on accuracy are told by their words."""
    texts = [str(text) for text in document["warnings"]]
    if "warning_ranks" in document:
        ranks = [Rank(each) for each in document["warning_ranks"]]
    else:
        last = max((k for k, text in enumerate(texts) if "standard error" in text), default=-1)
        ranks = [Rank.DOUBTFUL if k <= last else Rank.NOTE for k in range(len(texts))]
    return [Caution(*each) for each in zip(ranks, texts, strict=True)]


def _posterior(study: Study, document: Document) -> Posterior:
    layout = study.layout(document["sites"]["included"])
    layout = layout.without_own() if study.masked else layout
    if layout.names != [term["name"] for term in document["terms"]]:
        raise ValueError("the terms are not the study's")
    (L, d), m, k = layout.index.shape, len(layout.border), layout.own.sum()
    blocks = document["covariance"]
    return Posterior(
        layout,
        _array([term["estimate"] for term in document["terms"]], len(layout.names)),
        _array(blocks["cov"], m, m),
        _array(blocks["gain"], L, k, d - k),
        _array(blocks["own_cov"], L, k, k),
    )


def _uncertainty(document: Document, posterior: Posterior) -> Uncertainty:
    """Without its degrees of freedom or random effects, a result would give narrower intervals."""
    found = Uncertainty.from_json(document.get("uncertainty", {}), posterior)
    had_df = any("df" in term for term in document["terms"])
    if had_df != (found.df is not None) or ("random" in document) != bool(found.random):
        raise ValueError("a part of the errors is missing")
    return found


def _of_accuracy(document: Document, size: int) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if gap := document.get("exact_gap"):
        found["exact_gap"] = Gap(float(gap["distance"]), str(gap["term"]), float(gap["sd_error"]))
    if step := document.get("step"):
        doubt, terms = float(step["doubt"]), [str(term) for term in step["in_doubt"]]
        found["step"] = Step(_count(step["degree"]), float(step["length"]), doubt, terms)
    if ladder := document.get("ladder"):
        gap, why = ladder["gap"], ladder["why"]
        found["ladder"] = Ladder(
            _count(ladder["degree"]),
            None if gap is None else float(gap),
            None if why is None else str(why),
        )
    if "closed_form" in document:
        found["closed_form"] = _array(document["closed_form"]["estimates"], size)
    if "comparison" in document:
        rows = document["comparison"]["terms"]
        names = ["pooled", "pooled_sd", "weighted_average", "largest_site"]
        if "pooled_included" in rows[0]:
            names += ["pooled_included", "pooled_included_sd"]
        found["comparison"] = {
            name: _array([row[name] for row in rows], size, gaps=True) for name in names
        }
    return found


def _plan(study: Study, flow: Document, stored: Document) -> PlanTables:
    def summed(table: Document, *shape: int, counts: int | None = None) -> Summed:
        numbers = _array(table["numbers"], len(arms(study)) + 1, *shape)
        if (numbers[:, :counts].round() < 0).any():
            raise ValueError("a count is negative")
        return Summed(numbers, _count(table["sites"]))

    columns = {}
    for name, table in stored["columns"].items():
        if name not in study.describe.columns:
            raise ValueError("a column of Table 1 is not the study's")
        levels = declared(study, name).levels
        columns[name] = summed(table, len(levels) + 1) if levels else summed(table, 4, counts=2)
    life, gaps = stored["life"], flow["incomplete_by_column"]
    if life is not None:
        by_interval = np.ndim(life["numbers"]) == 3  # as format 2 counted it
        shape = (3, len(study.describe.times) + 1) if by_interval else (TimeGrid(study).width,)
        life = summed(life, *shape)
    ineligible, incomplete = flow["ineligible"], flow["incomplete"]
    return PlanTables(
        ineligible=None if ineligible is None else _count(ineligible),
        incomplete=None if incomplete is None else _count(incomplete),
        incomplete_by_column=None if gaps is None else {k: _count(x) for k, x in gaps.items()},
        columns=columns,
        life=life,
    )


def _further(study: Study, models: Document, withheld: Document) -> Mapping[str, Any]:
    if sorted([*models, *withheld]) != sorted(study.models):
        raise ValueError("the models are not the study's")
    return {
        "models": {name: _record(study.further[name], each) for name, each in models.items()},
        "withheld": {name: str(why) for name, why in withheld.items()},
    }

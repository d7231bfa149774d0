"""The result file: JSON that is enough by itself to report and predict (docs/formats.md)."""

import json
from typing import Any

import numpy as np
import pandas as pd

from bfi_flower.errors import DataError
from bfi_flower.files import StrPath, read_text
from bfi_flower.inference.heterogeneity import LocalEstimates
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array
from bfi_flower.results import by_site, descriptives, estimates
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.follow_up.findings import FollowUp
from bfi_flower.results.record import Gap, Record
from bfi_flower.study.study import Study

FORMAT = 1
_COUNTS = ("refused", "pooled_n", "binary_events")  # each is written only where it is known


def to_json(record: Record) -> str:
    posterior, local = record.posterior, record.local
    settings = record.study.settings()
    settings.pop("coordinator", None)
    settings["sites"] = {
        site: {name: value for name, value in entry.items() if name != "key"}
        for site, entry in record.study.sites.items()
    }
    document: dict[str, Any] = {
        "format": FORMAT,
        "method": record.method,
        "n": record.n,
        "events": record.events if record.study.model.is_survival else None,
        "terms": _rows(estimates.table(record), "name"),
        "sites": {
            "included": record.included,
            "left_out": [{"site": site, "reason": why} for site, why in record.left_out.items()],
        },
        "warnings": record.warnings,
        "heterogeneity": _rows(by_site.heterogeneity(record), "term") if local else None,
        "digest": record.digest,
        "route": record.route,
        "policy": record.policy,
        "study": settings,
    }
    for name in _COUNTS:
        if (count := getattr(record, name)) is not None:
            document[name] = count
    if record.exact_gap:
        document["exact_gap"] = record.exact_gap._asdict()
    if record.closed_form is not None:
        distance = estimates.closed_form_distance(record)
        document["closed_form"] = {"distance": distance, "estimates": _plain(record.closed_form)}
    if record.comparison:
        table = estimates.comparison(record)
        document["comparison"] = {
            "distance": table["distance"].max(),
            "distance_included": table.get("distance_included", table["distance"]).max(),
            "terms": _rows(table, "name"),
        }
    if record.moments:
        document["descriptives"] = _rows(descriptives.descriptives(record), "name")
        document["moments"] = [_plain(each) for each in record.moments]
    if record.study.site_covariates:
        lines = by_site.declared_lines(record)
        document["site_lines"] = {term: _rows(line, "name") for term, line in lines.items()}
    if record.follow_up:
        document["validation"] = record.follow_up.to_json()
    document["covariance"] = {
        name: _plain(getattr(posterior, name)) for name in ("cov", "gain", "own_cov")
    }
    document["local"] = (
        {name: _plain(each) for name, each in vars(local).items()} if local else None
    )
    lines_ = (f" {json.dumps(key)}: {_layout(value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines_) + "\n}\n"


def _layout(value: Any) -> str:
    """One line for each row of a table, and one for anything else."""
    if isinstance(value, list) and value and isinstance(value[0], dict | str):
        return "[\n  " + ",\n  ".join(json.dumps(row, allow_nan=False) for row in value) + "\n ]"
    return json.dumps(value, allow_nan=False)


def _plain(array: np.ndarray) -> Any:
    finite = np.isfinite(array)
    return (array if finite.all() else np.where(finite, array, np.array(None))).tolist()


def _rows(table: pd.DataFrame, label: str) -> list[dict[str, Any]]:
    columns = [table.index.tolist(), *(_plain(table[name].to_numpy()) for name in table)]
    return [dict(zip([label, *table], row, strict=True)) for row in zip(*columns, strict=True)]


def load_record(path: StrPath) -> Record:
    text = read_text(path, limit=2**32)
    try:
        document = json.loads(text)
        if document["format"] != FORMAT:
            raise DataError(f"{path} has result format {document['format']!r}. Upgrade bfi-flower.")
        return _record(document)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError):
        raise DataError(
            f"{path} is not a bfi-flower result, or is damaged. Write it again with --json."
        ) from None


def _record(document: dict[str, Any]) -> Record:
    study = Study(**document["study"])
    layout = study.layout(document["sites"]["included"])
    layout = layout.without_own() if study.masked else layout
    if layout.names != [term["name"] for term in document["terms"]]:
        raise ValueError("the terms are not the study's")
    (L, d), m, k, size = layout.index.shape, len(layout.border), layout.own.sum(), len(layout.names)

    def array(values: Any, *shape: int, gaps: bool = False) -> Array:
        numbers = np.array(values, dtype=float).reshape(shape)
        if not gaps and not np.isfinite(numbers).all():
            raise ValueError("a number is missing")
        return numbers

    blocks = document["covariance"]
    posterior = Posterior(
        layout,
        array([term["estimate"] for term in document["terms"]], size),
        array(blocks["cov"], m, m),
        array(blocks["gain"], L, k, d - k),
        array(blocks["own_cov"], L, k, k),
    )
    optional: dict[str, Any] = {name: int(document[name]) for name in _COUNTS if name in document}
    if gap := document.get("exact_gap"):
        optional["exact_gap"] = Gap(
            float(gap["distance"]), str(gap["term"]), float(gap["sd_error"])
        )
    if stored := document["local"]:
        by_term = {name: array(stored[name], L, d, gaps=True) for name in stored if name != "n"}
        optional["local"] = LocalEstimates(n=array(stored["n"], L), **by_term)
    if "moments" in document:
        optional["moments"] = tuple(
            array(document["moments"], 2, len(study.moment_columns.products))
        )
    if "closed_form" in document:
        optional["closed_form"] = array(document["closed_form"]["estimates"], size)
    if "comparison" in document:
        rows = document["comparison"]["terms"]
        names = ["pooled", "pooled_sd", "weighted_average", "largest_site"]
        if "pooled_included" in rows[0]:
            names += ["pooled_included", "pooled_included_sd"]
        optional["comparison"] = {
            name: array([row[name] for row in rows], size, gaps=True) for name in names
        }
    if study.is_follow_up:
        optional["follow_up"] = FollowUp.from_json(document["validation"])
    return Record(
        study=study,
        digest=str(document["digest"]),
        method=str(document["method"]),
        route=document["route"],
        posterior=posterior,
        n=int(document["n"]),
        events=int(document["events"] or 0),
        left_out={str(each["site"]): str(each["reason"]) for each in document["sites"]["left_out"]},
        cautions=[Caution(Rank.NOTE, str(text)) for text in document["warnings"]],  # in order
        policy=document["policy"],
        **optional,
    )

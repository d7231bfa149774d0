"""The result file: JSON that is enough by itself to report and predict (docs/formats.md)."""

import json
from typing import Any

import numpy as np
import pandas as pd

from bfi_flower.results import by_site, descriptives, estimates, nested
from bfi_flower.results.flow import flow
from bfi_flower.results.life_table import life_table
from bfi_flower.results.plan import Summed
from bfi_flower.results.record import Record
from bfi_flower.results.table_one import table_one
from bfi_flower.study.study import Study

FORMAT = 1
COUNTS = ("refused", "pooled_n", "binary_events", "senders")  # each is written where it is known

Document = dict[str, Any]


def to_json(record: Record) -> str:
    document = {"format": FORMAT, **_document(record), "study": _without_keys(record.study)}
    return _layout(document, "") + "\n"


def _without_keys(study: Study) -> Document:
    settings = study.settings()
    settings.pop("coordinator", None)
    if trustee := {name: x for name, x in settings.pop("trustee", {}).items() if name != "key"}:
        settings["trustee"] = trustee
    settings["sites"] = {
        site: {name: value for name, value in entry.items() if name != "key"}
        for site, entry in study.sites.items()
    }
    return settings


def _document(record: Record) -> Document:
    """Of one model. A further one takes its study from the main one's."""
    posterior, local = record.posterior, record.local
    return {
        "method": record.method,
        "mode": record.study.privacy.mode,
        "errors": record.study.errors,
        "n": record.n,
        "events": record.events if record.study.model.is_survival else None,
        "flow": flow(record),
        "terms": _rows(estimates.table(record), "name"),
        "sites": {
            "included": record.included,
            "left_out": [{"site": site, "reason": why} for site, why in record.left_out.items()],
        },
        "warnings": record.warnings,
        "warning_ranks": sorted(int(each.rank) for each in record.cautions),
        "heterogeneity": _rows(by_site.heterogeneity(record), "term") if local else None,
        "digest": record.digest,
        "version": record.version,
        "route": record.route,
        "policy": record.policy,
        **{name: count for name in COUNTS if (count := getattr(record, name)) is not None},
        **_of_accuracy(record),
        **_of_errors(record),
        **_of_extras(record),
        **_of_plan(record),
        "covariance": {
            name: _plain(getattr(posterior, name)) for name in ("cov", "gain", "own_cov")
        },
        "local": {name: _plain(each) for name, each in vars(local).items()} if local else None,
    }


def _of_accuracy(record: Record) -> Document:
    document: Document = {}
    if record.exact_gap:
        document["exact_gap"] = record.exact_gap._asdict()
    if record.step:
        document["step"] = record.step._asdict()
    if ladder := record.ladder:
        known = ladder.gap is not None and np.isfinite(ladder.gap)
        document["ladder"] = ladder._replace(gap=ladder.gap if known else None)._asdict()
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
    return document


def _of_errors(record: Record) -> Document:
    uncertainty, document = record.uncertainty, Document()
    if uncertainty.dispersion is not None:
        document["dispersion"] = uncertainty.dispersion
    if random := uncertainty.random:
        document["random"] = _rows(by_site.random_effects(record), "term")
        if random.sites:
            document["site_effects"] = {
                term: _rows(by_site.site_effects(record, term), "site") for term in random.terms
            }
    if stored := uncertainty.to_json():
        document["uncertainty"] = stored
    return document


def _of_extras(record: Record) -> Document:
    document: Document = {}
    if record.moments:
        document["descriptives"] = _rows(descriptives.descriptives(record), "name")
        document["moments"] = [_plain(each) for each in record.moments]
    if record.study.site_covariates:
        lines = by_site.declared_lines(record)
        document["site_lines"] = {term: _rows(line, "name") for term, line in lines.items()}
    if record.follow_up:
        document["validation"] = record.follow_up.to_json()
    return document


def _of_plan(record: Record) -> Document:
    def sums(table: Summed) -> Document:
        return {"sites": int(table.sites), "numbers": table.numbers.tolist()}

    document: Document = {}
    if plan := record.plan:
        if plan.columns:
            document["table_one"] = _rows(table_one(record), "column", "statistic")
        if plan.life:
            document["life_table"] = _rows(life_table(record), "group", "time")
        document["plan"] = {
            "columns": {name: sums(table) for name, table in plan.columns.items()},
            "life": plan.life and sums(plan.life),
        }
    if record.study.models:
        document["models"] = {name: _document(each) for name, each in record.models.items()}
        document["withheld"] = dict(record.withheld)
        document["nested"] = [
            {
                "smaller": a,
                "larger": b,
                "statistic": test.statistic,
                "df": test.df,
                "p": test.pvalue,
            }
            for (a, b), test in nested.all_nested(record).items()
        ]
    return document


def _layout(document: Document, indent: str) -> str:
    """One line for each row of a table, and one for any other entry."""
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


def _plain(array: np.ndarray) -> Any:
    finite = np.isfinite(array)
    return (array if finite.all() else np.where(finite, array, np.array(None))).tolist()


def _rows(table: pd.DataFrame, *labels: str) -> list[Document]:
    """`labels` names the levels of the index."""
    columns = [table.index.get_level_values(k).tolist() for k in range(len(labels))]
    columns += [_plain(table[name].to_numpy()) for name in table]
    return [dict(zip([*labels, *table], row, strict=True)) for row in zip(*columns, strict=True)]

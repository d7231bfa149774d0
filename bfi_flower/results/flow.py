"""The flow of patients, from the rows of the exports to those analysed."""

from typing import Any

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.results.plan import OVERALL, PlanTables, Summed, by_group
from bfi_flower.results.record import Record
from bfi_flower.study.study import Study


def flow(record: Record) -> dict[str, Any]:
    """None stands for a count that was not sent, and so for any total that would show it."""
    plan = record.plan or PlanTables()
    ineligible = plan.ineligible if record.study.include else 0
    rows = None
    if ineligible is not None and plan.incomplete is not None:
        rows = ineligible + plan.incomplete + (record.refused or 0) + record.n
    by_column = plan.incomplete_by_column
    return {
        "rows": rows,
        "ineligible": ineligible,
        "incomplete": plan.incomplete,
        **({} if record.refused is None else {"refused": record.refused}),
        "analysed": record.n,
        "events": record.event_count,
        "sites": record.site_count,
        "incomplete_by_column": None if by_column is None else dict(by_column),
        **({"groups": groups} if (groups := plan.groups and flow_by_group(record)) else {}),
    }


def flow_by_group(record: Record) -> dict[str, dict[str, int | None]]:
    """Return the eligible and the analysed patients of each group, as far as they are known.

    Where the study has no count of its own for that, Table 1 can tell the analysed.
    """
    study, plan = record.study, record.plan or PlanTables()
    if plan.groups:
        sizes = by_group(study, plan.groups)
    else:
        tables = (_sizes(study, name, summed) for name, summed in plan.columns.items())
        sizes = next((x for x in tables if x[OVERALL][1] == record.n), {})
    return {
        group: {"eligible": round(eligible) or None, "analysed": round(analysed)}
        for group, (eligible, analysed) in sizes.items()
        if group != OVERALL
    }


def _sizes(study: Study, name: str, summed: Summed) -> dict[str, Array]:
    counts = summed.numbers if study.column(name).levels else summed.numbers[:, :2]
    patients = counts.round().sum(axis=1)
    return by_group(study, Summed(summed.sites, np.column_stack([0 * patients, patients])))

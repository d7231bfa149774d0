"""The flow of patients, from the rows of the exports to those analysed."""

from typing import Any

from bfi_flower.results.plan import PlanTables
from bfi_flower.results.record import Record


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
    }

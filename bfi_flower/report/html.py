"""One self-contained page, with no script and no outside resource. Jinja escapes every name."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bfi_flower.report import models, subgroups, variation
from bfi_flower.report.accuracy import errors_line, merged_warnings
from bfi_flower.report.flow import attendance, flow_boxes
from bfi_flower.report.headline import headline
from bfi_flower.report.labels import eligibility, event_line
from bfi_flower.report.methods import methods
from bfi_flower.report.table import coding_line, for_reading, formatted, labelled
from bfi_flower.results.record import Record
from bfi_flower.text import printable

_MOST_NOTEBOOK_ROWS = 200
_TEMPLATES = Environment(
    loader=PackageLoader("bfi_flower.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    finalize=lambda value: printable(value, "\n") if type(value) is str else value,
)
_TEMPLATES.filters["printable"] = printable


def _common(record: Record) -> dict[str, Any]:
    return {"record": record, "event_line": event_line(record), "headline": headline(record)}


def fragment(record: Record) -> str:
    """For a notebook."""
    table = labelled(record, for_reading(record)[:_MOST_NOTEBOOK_ROWS])
    further = [
        variation.random_effects(record),
        models.side_by_side(record),
        subgroups.section(record),
    ]
    return _TEMPLATES.get_template("notebook.html").render(
        _common(record),
        table=formatted(table, record.study.model.ratio),
        joint_tests=models.joint_grid(record),
        coding_line=coding_line(record),
        errors_line=errors_line(record),
        sections=filter(None, further),
    )


def page(record: Record, sites: bool) -> str:
    from bfi_flower.report.contents import appendix, contents  # matplotlib is slow to import
    from bfi_flower.report.figures import svg

    sizes = dict(zip(record.included, record.local.n, strict=True)) if record.local else {}
    return _TEMPLATES.get_template("report.html").render(
        _common(record),
        formula=record.study.model.family.shown_formula(record.study.formula),
        eligibility="" if flow_boxes(record) else eligibility(record.study),  # or the flow says it
        contents=[(each, list(map(svg, drawn))) for each, drawn in contents(record, sites)],
        warnings=merged_warnings(record),
        methods=methods(record),
        attendance=attendance(record),
        sizes=sizes if sites else {},
        appendix=appendix(record) if sites else [],
    )

"""One self-contained page, with no script and no outside resource. Jinja escapes every name."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bfi_flower.report.accuracy import closed_form_line, comparison_lines, comparison_table
from bfi_flower.report.follow_up_section import follow_up_page
from bfi_flower.report.labels import event_line
from bfi_flower.report.methods import methods
from bfi_flower.report.table import coefficients, formatted, labelled, site_lines, units
from bfi_flower.report.terminal import headline
from bfi_flower.results import by_site, descriptives
from bfi_flower.results.curves import typical_curves
from bfi_flower.results.record import Record
from bfi_flower.text import printable

_TEMPLATES = Environment(
    loader=PackageLoader("bfi_flower.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    finalize=lambda value: printable(value, "\n") if type(value) is str else value,
)


def _common(record: Record) -> dict[str, Any]:
    return {
        "record": record,
        "closed_form_line": closed_form_line(record),
        "event_line": event_line(record),
        "headline": headline(record),
        "shared": formatted(
            labelled(record, coefficients(record, sites=False)), record.study.model.ratio
        ),
        "units": units(record),
    }


def fragment(record: Record) -> str:
    """For a notebook."""
    table = formatted(labelled(record, coefficients(record)[:200]), record.study.model.ratio)
    return _TEMPLATES.get_template("notebook.html").render(_common(record), table=table)


def page(record: Record, sites: bool) -> str:
    from bfi_flower.report import figures

    study, local = record.study, record.local
    common = _common(record)
    own = coefficients(record)[len(common["shared"][1]) :]
    patient, lines = typical_curves(record, sites)
    with figures.styled():
        drawn = {
            "forest": len(common["shared"][1])
            and figures.svg(figures.forest(record, standalone=True).figure),
            "panels": [figures.svg(f) for f in figures.sites_against_combined(record)]
            if sites and local
            else [],
            "survival": lines and figures.svg(figures.survival(lines, study.model.times[-1])),
        }
    described = study.descriptives and record.moments
    return _TEMPLATES.get_template("report.html").render(
        common,
        **drawn,
        patient=patient,
        own=sites and len(own) and formatted(labelled(record, own), study.model.ratio),
        lines={term: formatted(line) for term, line in site_lines(record).items()},
        checks=local and formatted(by_site.heterogeneity(record)),
        descriptives=described and formatted(descriptives.descriptives(record)),
        comparison=record.comparison and _comparison(record, sites),
        comparison_lines=comparison_lines(record) if record.comparison else [],
        sizes=dict(zip(record.included, local.n, strict=True)) if sites and local else {},
        follow_up=record.follow_up and follow_up_page(study, record.follow_up, sites),
        methods=methods(record),
        digest=record.digest,
    )


def _comparison(record: Record, sites: bool) -> tuple[list[str], list[list[str]]]:
    table = labelled(record, comparison_table(record).loc[coefficients(record, sites=False).index])
    return formatted(table if sites else table.drop(columns="largest_site"))

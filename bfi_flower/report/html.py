"""One self-contained page, with no script and no outside resource. Jinja escapes every name."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from bfi_flower.report.methods import methods
from bfi_flower.report.table import coefficients, formatted, units
from bfi_flower.report.terminal import headline
from bfi_flower.text import printable

if TYPE_CHECKING:
    from bfi_flower.results.result import Result

_TEMPLATES = Environment(
    loader=PackageLoader("bfi_flower.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    finalize=lambda value: printable(value, "\n") if type(value) is str else value,
)


def _common(result: "Result") -> dict[str, Any]:
    return {
        "result": result,
        "headline": headline(result),
        "shared": formatted(coefficients(result, sites=False), result.study.model.ratio),
        "units": units(result),
    }


def fragment(result: "Result") -> str:
    """For a notebook."""
    table = formatted(coefficients(result)[:200], result.study.model.ratio)
    return _TEMPLATES.get_template("notebook.html").render(_common(result), table=table)


def page(result: "Result", sites: bool, curves: tuple[str, Mapping[str, pd.DataFrame]]) -> str:
    from bfi_flower.report import figures

    record, study, local = result._record, result.study, result._record.local
    common = _common(result)
    own = coefficients(result)[len(common["shared"][1]) :]
    patient, lines = curves
    with figures.styled():
        drawn = {
            "forest": len(common["shared"][1])
            and figures.svg(figures.forest(result, standalone=True).figure),
            "panels": [figures.svg(f) for f in figures.sites_against_combined(result)]
            if sites and local
            else [],
            "survival": lines and figures.svg(figures.survival(lines, study.model.times[-1])),
        }
    described = study.descriptives and record.moments
    return _TEMPLATES.get_template("report.html").render(
        common,
        **drawn,
        patient=patient,
        own=sites and len(own) and formatted(own, study.model.ratio),
        lines={term: formatted(line) for term, line in result._site_lines().items()},
        checks=local and formatted(result.heterogeneity()),
        descriptives=described and formatted(result.descriptives()),
        comparison=record.comparison and _comparison(result, sites),
        sizes=dict(zip(result.included, local.n, strict=True)) if sites and local else {},
        methods=methods(result),
        digest=record.digest,
    )


def _comparison(result: "Result", sites: bool) -> tuple[list[str], list[list[str]]]:
    table = result.comparison().loc[coefficients(result, sites=False).index]
    return formatted(table if sites else table.drop(columns="largest_site"))

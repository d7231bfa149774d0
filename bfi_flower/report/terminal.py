"""A result as plain text."""

from typing import TYPE_CHECKING

import pandas as pd

from bfi_flower.report.table import coefficients, formatted, units
from bfi_flower.text import counted, listing, printable

if TYPE_CHECKING:
    from bfi_flower.results.result import Result

_MOST_PER_SITE_ROWS = 60


def text_table(table: pd.DataFrame, ratio: str | None = None) -> str:
    headings, rows = formatted(table, ratio)
    lines = [[printable(cell) for cell in row] for row in (headings, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in lines
    )


def headline(result: "Result") -> str:
    record = result._record
    facts = [
        result.study.family,
        "refined" if result.method == "refined" else "BFI closed forms",
        counted(len(result.included), "site"),
        record.n and counted(record.n, "row"),
        record.events and counted(record.events, "event"),
        result.study.masked and "masked",
    ]
    return ", ".join(str(fact) for fact in facts if fact)


def summary(result: "Result", warnings: bool = True) -> str:
    study, record = result.study, result._record
    table = coefficients(result)
    shown = len(record.posterior.layout.border) + _MOST_PER_SITE_ROWS
    title = [f"{study.name}: {headline(result)}", " ".join(study.formula.split())]
    parts = ["\n".join(map(printable, title)), text_table(table[:shown], study.model.ratio)]
    if len(table) > shown:
        parts[-1] += (
            f"\n... and {len(table) - shown:,} more per-site terms, all in the result file."
        )
    if notes := units(result):
        parts.append(f"Coding: {printable('; '.join(notes))}.")
    if (distance := result.closed_form_distance) is not None:
        parts.append(f"The closed forms lie up to {distance:.2f} standard errors from this fit.")
    for term, line in result._site_lines().items():
        parts.append(f"Line through the sites' {printable(term)}\n{text_table(line)}")
    if study.descriptives and record.moments:
        parts.append(f"Pooled descriptives\n{text_table(result.descriptives())}")
        parts.append(f"On the pooled standardised scale\n{text_table(result.standardized())}")
    if record.comparison:
        comparison = result.comparison()
        parts.append(
            f"Beside the pooled fit\n{text_table(comparison[:shown])}\nLargest distance: "
            f"{comparison['distance'].max():.2f} pooled standard errors."
        )
    if result.left_out:
        parts.append(f"Left out: {listing(result.left_out, 20)}.")
    if warnings and result.warnings:
        parts.append("\n".join(f"Warning: {printable(warning)}" for warning in result.warnings))
    return "\n\n".join(parts)

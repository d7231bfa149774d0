"""A result as plain text."""

import pandas as pd

from bfi_flower.report.table import coefficients, formatted, units
from bfi_flower.results import by_site, descriptives, estimates
from bfi_flower.results.record import Record
from bfi_flower.text import counted, listing, printable

_MOST_PER_SITE_ROWS = 60


def text_table(table: pd.DataFrame, ratio: str | None = None) -> str:
    headings, rows = formatted(table, ratio)
    lines = [[printable(cell) for cell in row] for row in (headings, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in lines
    )


def headline(record: Record) -> str:
    facts = [
        record.study.family,
        "refined" if record.method == "refined" else "BFI closed forms",
        counted(len(record.included), "site"),
        record.n and counted(record.n, "row"),
        record.events and counted(record.events, "event"),
        record.study.masked and "masked",
    ]
    return ", ".join(str(fact) for fact in facts if fact)


def summary(record: Record, warnings: bool = True) -> str:
    study = record.study
    table = coefficients(record)
    shown = len(record.posterior.layout.border) + _MOST_PER_SITE_ROWS
    title = [f"{study.name}: {headline(record)}", " ".join(study.formula.split())]
    parts = ["\n".join(map(printable, title)), text_table(table[:shown], study.model.ratio)]
    if len(table) > shown:
        parts[-1] += (
            f"\n... and {len(table) - shown:,} more per-site terms, all in the result file."
        )
    if notes := units(record):
        parts.append(f"Coding: {printable('; '.join(notes))}.")
    if (distance := estimates.closed_form_distance(record)) is not None:
        parts.append(f"The closed forms lie up to {distance:.2f} standard errors from this fit.")
    for term, line in by_site.declared_lines(record).items():
        parts.append(f"Line through the sites' {printable(term)}\n{text_table(line)}")
    if study.descriptives and record.moments:
        parts.append(f"Pooled descriptives\n{text_table(descriptives.descriptives(record))}")
        standardized = descriptives.standardized(record, 0.05)
        parts.append(f"On the pooled standardised scale\n{text_table(standardized)}")
    if record.comparison:
        comparison = estimates.comparison(record)
        parts.append(
            f"Beside the pooled fit\n{text_table(comparison[:shown])}\nLargest distance: "
            f"{comparison['distance'].max():.2f} pooled standard errors."
        )
    if record.left_out:
        parts.append(f"Left out: {listing(record.left_out, 20)}.")
    if warnings and record.warnings:
        parts.append("\n".join(f"Warning: {printable(warning)}" for warning in record.warnings))
    return "\n\n".join(parts)

"""A result as plain text."""

from collections.abc import Mapping

import pandas as pd

from bfi_flower.errors import StudyError
from bfi_flower.report.accuracy import closed_form_line, comparison_lines, comparison_table
from bfi_flower.report.follow_up_section import follow_up_text
from bfi_flower.report.labels import event_line, row_labels
from bfi_flower.report.table import coefficients, formatted, recorded, site_lines, units
from bfi_flower.results import by_site, descriptives
from bfi_flower.results.record import Record
from bfi_flower.results.standardized import standardized
from bfi_flower.text import counted, listing, printable

_MOST_PER_SITE_ROWS = 60
_MOST_LEFT_OUT = 10


def text_table(
    table: pd.DataFrame, ratio: str | None = None, labels: Mapping[str, str] | None = None
) -> str:
    """A row starts with the name that code uses, and ends in its label if that says more."""
    headings, rows = formatted(table, ratio)
    lines = [[printable(cell) for cell in row] for row in (headings, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    said = {name: label for name, label in (labels or {}).items() if label != name}
    ends = ["", *(printable(said.get(name, "")) for name in table.index)]
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths), end]).rstrip()
        for (name, *cells), end in zip(lines, ends, strict=True)
    )


def reference_table(record: Record, reference: str) -> str:
    """Varying terms as differences from one site or group, in recorded units."""
    layout, labels = record.posterior.layout, row_labels(record)
    table = by_site.against_reference(record, reference, 0.05)
    varying = {
        j for j, owner in zip(layout.term_of, layout.owners, strict=True) if owner == reference
    }
    entries = [i for i, j in enumerate(layout.term_of) if j in varying]
    terms = [layout.terms[layout.term_of[i]] for i in entries]
    shown = recorded(record, table, terms, shift=False)
    is_base = [layout.owners[i] == reference for i in entries]
    shown.loc[is_base] = recorded(record, table.loc[is_base])
    said = {
        row: labels[layout.names[i]]
        for row, i in zip(table.index, entries, strict=True)
        if labels[layout.names[i]] != layout.names[i]
    }
    return text_table(shown, labels=said)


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
    table, labels = recorded(record, coefficients(record)), row_labels(record)
    shown = len(record.posterior.layout.border) + _MOST_PER_SITE_ROWS
    title = [f"{study.name}: {headline(record)}", " ".join(study.formula.split())]
    title += filter(None, [event_line(record)])
    parts = ["\n".join(map(printable, title)), text_table(table[:shown], study.model.ratio, labels)]
    if len(table) > shown:
        parts[-1] += (
            f"\n... and {len(table) - shown:,} more per-site terms, all in the result file."
        )
    if notes := units(record):
        parts.append(f"Coding: {printable('; '.join(notes))}.")
    parts += filter(None, [closed_form_line(record)])
    if record.follow_up:
        parts += follow_up_text(study, record.follow_up, text_table)
    for label, line in site_lines(record).items():
        parts.append(f"Line through the sites' {printable(label)}\n{text_table(line)}")
    if study.descriptives and record.moments:
        parts.append(f"Pooled descriptives\n{text_table(descriptives.descriptives(record))}")
        parts.append(_standardized(record))
    if record.comparison:
        beside = text_table(recorded(record, comparison_table(record)[:shown]), labels=labels)
        parts.append("\n".join(["Beside the pooled fit", beside, *comparison_lines(record)]))
    if len(record.left_out) > _MOST_LEFT_OUT:
        parts.append(f"Left out: {len(record.left_out):,} sites, named in the result file.")
    elif record.left_out:
        parts.append(f"Left out: {listing(record.left_out, _MOST_LEFT_OUT)}.")
    if warnings and record.warnings:
        parts.append("\n".join(f"Warning: {printable(warning)}" for warning in record.warnings))
    return "\n\n".join(parts)


def _standardized(record: Record) -> str:
    try:
        return f"On the pooled standardised scale\n{text_table(standardized(record, 0.05))}"
    except StudyError as refusal:
        return printable(str(refusal))

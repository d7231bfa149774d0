"""A result as plain text."""

from collections.abc import Mapping

import pandas as pd

from bfi_flower.errors import StudyError
from bfi_flower.report import described, follow_up, imputation, models, subgroups, variation
from bfi_flower.report.accuracy import comparison_lines, comparison_table, fit_notes
from bfi_flower.report.flow import MOST_NAMED, flow_boxes, flow_note, left_out
from bfi_flower.report.headline import headline
from bfi_flower.report.labels import eligibility, event_line, further_models, row_labels
from bfi_flower.report.section import Section
from bfi_flower.report.table import coding_line, for_reading, formatted, further_tables, recorded
from bfi_flower.results import by_site
from bfi_flower.results.record import Record
from bfi_flower.results.standardized import standardized
from bfi_flower.text import listing, printable

_MOST_PER_SITE_ROWS = 60


def text_table(
    table: pd.DataFrame, ratio: str | None = None, labels: Mapping[str, str] | None = None
) -> str:
    """A row starts with the name that code uses, and ends in its label if that says more."""
    lines = formatted(table, ratio).lines()
    said = {name: label for name, label in (labels or {}).items() if label != name}
    ends = ["", *(printable(said.get(name, "")) for name in table.index)]
    width = max(map(len, lines))
    pairs = zip(lines, ends, strict=True)
    return "\n".join(f"{line.ljust(width)}  {end}".rstrip() for line, end in pairs)


def reference_table(record: Record, reference: str) -> str:
    """Varying terms as differences from one site or group, in recorded units."""
    layout, labels = record.posterior.layout, row_labels(record)
    table = by_site.against_reference(record, reference, 0.05)
    entries, bases = by_site.reference_pairs(record, reference).T
    terms = [layout.terms[layout.term_of[i]] for i in entries]
    shown = recorded(record, table, terms, shift=False)
    shown.loc[entries == bases] = recorded(record, table.loc[entries == bases])
    said = {
        row: labels[layout.names[i]]
        for row, i in zip(table.index, entries, strict=True)
        if labels[layout.names[i]] != layout.names[i]
    }
    return text_table(shown, labels=said)


def summary(record: Record, warnings: bool = True) -> str:
    study, further = record.study, further_models(record).items()
    title = [f"{study.name}: {headline(record)}", " ".join(study.formula.split())]
    title += filter(None, [event_line(record)])
    if study.include and not record.plan:
        title.append(f"For patients whose {eligibility(study)}.")
    parts = [
        "\n".join(map(printable, title)),
        _flow(record),
        *map(_text, described.sections(record)),
        *_coefficients(record),
        _text(variation.random_effects(record)),
        _text(models.side_by_side(record)),
        _text(models.comparisons(record)),
        _text(subgroups.section(record)),
        *map(_text, imputation.sections(record)),
        *(_text(variation.random_effects(each, name)) for name, each in further),
        *map(_text, follow_up.sections(record)),
        _text(follow_up.by_site(record), _MOST_PER_SITE_ROWS),
        *_extras(record),
        _left_out(record),
    ]
    if warnings:
        parts.append("\n".join(f"Warning: {printable(warning)}" for warning in record.warnings))
    return "\n\n".join(filter(None, parts))


def _text(section: Section | None, most_rows: int | None = None) -> str:
    if section is None:
        return ""
    lines = [printable(section.title)]
    for grid in section.grids:
        shown = grid._replace(rows=grid.rows[:most_rows])
        lines += shown.lines()
        if more := len(grid.rows) - len(shown.rows):
            lines.append(f"... and {more:,} more, all in the result file.")
    return "\n".join(filter(None, [*lines, printable(section.note)]))


def _flow(record: Record) -> str:
    if not (record.plan and (boxes := flow_boxes(record))):
        return ""
    lines = ["Flow of patients", boxes.first, *(f"  {x}" for x in boxes.exclusions), boxes.last]
    lines += [f"  {arm}. {'. '.join(counts)}" for arm, *counts in boxes.arms]
    return "\n".join(printable(line) for line in [*lines, flow_note(record)] if line)


def _rows_shown(record: Record) -> int:
    return len(record.posterior.layout.border) + _MOST_PER_SITE_ROWS


def _coefficients(record: Record) -> list[str]:
    table, shown = recorded(record, for_reading(record)), _rows_shown(record)
    text = text_table(table[:shown], record.study.model.ratio, row_labels(record))
    if record.plan:
        text = f"The main model\n{text}"
    if len(table) > shown:
        text += f"\n... and {len(table) - shown:,} more per-site terms, all in the result file."
    return [
        text,
        "\n".join(joint.lines()) if (joint := models.joint_grid(record)) else "",
        printable(coding_line(record)),
        "\n".join(printable(note) for note in fit_notes(record) if note),
    ]


def _extras(record: Record) -> list[str]:
    parts = [_text(section) for section in further_tables(record)]
    if record.study.descriptives and record.moments:
        parts.append(_standardized(record))
    if record.comparison:
        table = recorded(record, comparison_table(record)[: _rows_shown(record)])
        beside = text_table(table, labels=row_labels(record))
        parts.append("\n".join(["Beside the pooled fit", beside, *comparison_lines(record)]))
    return parts


def _left_out(record: Record) -> str:
    if 0 < len(record.left_out) <= MOST_NAMED:
        return f"Left out: {listing(record.left_out, MOST_NAMED)}."
    return _text(left_out(record))


def _standardized(record: Record) -> str:
    try:
        return f"On the pooled standardised scale\n{text_table(standardized(record, 0.05))}"
    except StudyError as refusal:
        return printable(str(refusal))

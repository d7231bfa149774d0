"""The flow of patients, and the sites that did and did not take part."""

from collections import Counter
from typing import NamedTuple

from bfi_flower.report.labels import eligibility, group_label, study_label
from bfi_flower.report.section import Grid, Row, Section, sentences, upper_first
from bfi_flower.results.flow import flow, flow_by_group
from bfi_flower.results.record import Record
from bfi_flower.text import counted, listing

MOST_NAMED = 10  # more sites than this are counted, not named


class Boxes(NamedTuple):
    """The texts of the flow diagram, from the top."""

    first: str
    exclusions: list[str]  # those who leave on the way from the first box to the last
    last: str
    arms: list[list[str]]  # the lines of one box for each arm, into which the last splits


def flow_boxes(record: Record) -> Boxes | None:
    """Return None where no more is known than the number analysed."""
    if not record.plan and not record.refused:
        return None
    study, counts = record.study, flow(record)
    exclusions = []
    if record.plan and study.include:
        exclusions.append(f"Not eligible: {_count(counts['ineligible'])}")
    if record.plan:
        by_column = (counts["incomplete_by_column"] or {}).items()
        gaps = listing(f"{study_label(study, name)} {count:,}" for name, count in by_column)
        where = f" ({gaps})" if by_column else ""
        exclusions.append(f"With a missing value: {_count(counts['incomplete'])}{where}")
    if record.refused:
        sites = counted(len(record.left_out), "site")
        exclusions.append(f"At the {sites} left out: {record.refused:,}")
    first = f"In the sites' tables: {_count(counts['rows'])}"
    if not record.plan:
        first = f"With complete data: {record.n + (record.refused or 0):,}"
    events = "" if record.event_count is None else f", with {counted(record.event_count, 'event')}"
    last = f"Analysed: {record.n:,} at {counted(record.site_count, 'site')}{events}"
    return Boxes(first, exclusions, last, _arms(record))


def _arms(record: Record) -> list[list[str]]:
    boxes = []
    for group, counts in flow_by_group(record).items():
        eligible, analysed = counts["eligible"], f"Analysed: {counts['analysed']:,}"
        if eligible and eligible != counts["analysed"]:
            analysed += f" of {eligible:,} eligible"
        boxes.append([group_label(record.study, group), analysed])
    return boxes


def _count(count: int | None) -> str:
    return "withheld" if count is None else f"{count:,}"


def flow_note(record: Record) -> str:
    study, absent = record.study, ""
    if record.left_out and record.plan and record.refused is None:  # a simulation counts them
        absent = "The patients of the sites left out are not counted."
    gaps = (record.plan and record.plan.incomplete_by_column) or {}
    return sentences(
        study.include and f"A patient is eligible if {eligibility(study)}.",
        len(gaps) > 1 and "A patient can lack several values.",
        absent,
    )


def attendance(record: Record) -> str:
    text = counted(len(record.included), "site")
    if record.site_count == len(record.included):
        return text
    return f"{text}, of which {record.site_count:,} had patients in the main model"


def left_out(record: Record) -> Section | None:
    """A few sites by name, or many as counts by reason."""
    if not record.left_out:
        return None
    if len(record.left_out) <= MOST_NAMED:
        rows = [Row([f"{site}: {reason}"]) for site, reason in record.left_out.items()]
        return Section("Sites left out", [Grid(["Site and reason"], rows)])
    reasons = Counter(record.left_out.values()).most_common()
    rows = [Row([upper_first(reason), f"{count:,}"]) for reason, count in reasons]
    rows.append(Row(["All", f"{len(record.left_out):,}"], "ruled"))
    grid = Grid(["Reason", "Sites"], rows)
    return Section("Sites left out", [grid], note="The result file names each.")

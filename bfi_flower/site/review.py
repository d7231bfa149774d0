"""`site check`: what would leave a site, written for its privacy officer. Nothing is sent."""

from dataclasses import dataclass, field

from bfi_flower.crypto.envelope import OVERHEAD
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.policy import enforce, judge
from bfi_flower.errors import BFIError
from bfi_flower.payload.catalogue import masked_fields, sealed_fields
from bfi_flower.payload.local_fit import design_matrix, fit_rows
from bfi_flower.payload.masked import masked_length
from bfi_flower.site.site import Site
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import dropped_note
from bfi_flower.text import counted, listing


@dataclass
class Review:
    sections: dict[str, list[str]] = field(default_factory=dict)
    obstacle: BFIError | None = None  # what would stop the release, approval aside

    def __str__(self) -> str:
        return "\n\n".join("\n  ".join([title, *lines]) for title, lines in self.sections.items())


def review(site: Site, study: Study) -> Review:
    roster = site.roster(study)
    approved = site.approvals.find(study.digest) is not None
    result = Review()
    result.sections[f"Study {study.name!r} at site {site.name!r}"] = [
        f"Model: {study.family}, {study.formula}",
        f"Columns read: {listing(study.model.columns, 100)}",
        *(
            f"Values of {name} that drop a row: {listing(column.missing, 100)}"
            for name, column in study.model.columns.items()
            if column.missing
        ),
        f"Digest: {study.digest}",
        f"Approved: {'yes' if approved else 'not yet'}",
    ]
    result.sections["What leaves"] = _what_leaves(roster)
    result.sections["Who can open it"] = _who_can_open(roster, site.name)
    if not site.has_data:
        result.sections["Rules"] = ["The site file names no data, so they apply only at release."]
        return result
    try:
        _try_release(site, roster, result.sections)
    except BFIError as error:
        result.obstacle = error
    return result


def _what_leaves(roster: Roster) -> list[str]:
    study = roster.study
    fields = masked_fields(study) if study.masked else sealed_fields(study)
    count = sum(each.size for each in fields)
    size = OVERHEAD + (masked_length(roster) if study.masked else 8 * count)
    return [
        f"One encrypted payload of {size:,} bytes, with {count:,} numbers and no patient's row:",
        *(f"- {each.name} ({counted(each.size, 'number')}): {each.meaning}" for each in fields),
        "Not encrypted are the site's name and the study's digest.",
        "If the site refuses or fails, only its name and a fixed reason code leave.",
    ]


def _who_can_open(roster: Roster, site: str) -> list[str]:
    lines = [
        f"Only the coordinator, whose key has the fingerprint {roster.coordinator.fingerprint}.",
        "Confirm that fingerprint with the coordinator by another channel than the study came by.",
    ]
    if not roster.study.masked:
        return [*lines, "Sealed mode: the coordinator sees this site's own numbers."]
    cell = next(cell for cell in roster.cells if site in cell)
    return [
        *lines,
        f"Masked mode: the coordinator sees only their sum over these {len(cell)} sites.",
        "That holds only if these keys really are other hospitals', so confirm them too:",
        *(f"- {other}: {roster.sites[other].fingerprint}" for other in cell),
    ]


def _try_release(site: Site, roster: Roster, sections: dict[str, list[str]]) -> None:
    study, policy = roster.study, site.config.policy
    rows = site.rows(study)
    sections["Rows (shown here only)"] = notes = [
        f"{counted(rows.n, 'complete row')} of {rows.n + rows.dropped:,} are used.",
        *(dropped_note([rows]) or ["No row was dropped."]),
    ]
    if rows.blank:
        notes.append(f"Skipped {counted(rows.blank, 'row')} with no value in any column read.")
    X = design_matrix(study, rows)
    verdicts = judge(policy, study, rows.values, X)
    sections[f"Rules (from the preset {policy.preset!r})"] = rules = [
        f"{'pass' if each.passed else 'FAIL'}  {each.rule}: {each.finding}" for each in verdicts
    ]
    try:
        stored = site.ledger.review(site.planned(roster, rows))
    except BFIError:
        rules.append("FAIL  ledger")
        raise
    again = (
        "sent before, so the same bytes leave again" if stored else "no earlier release conflicts"
    )
    rules.append(f"pass  ledger: {again}")
    enforce(verdicts)
    notes += [note for note in fit_rows(study, site.name, rows, X).notes if note not in notes]

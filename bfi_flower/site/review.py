"""`site check`: what would leave a site, written for its privacy officer. Nothing is sent."""

from dataclasses import dataclass, field

from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.silence import check_no_site_is_silenced
from bfi_flower.disclosure.verdict import Verdict
from bfi_flower.errors import BFIError, PrivacyError
from bfi_flower.payload.count_variance import variance_notes
from bfi_flower.payload.manifest import Manifest
from bfi_flower.site.share import Answerer
from bfi_flower.site.signed import signed_settings, unusual
from bfi_flower.site.site import Site
from bfi_flower.site.what_leaves import what_leaves, who_can_open
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows, dropped_note
from bfi_flower.text import counted, printable

_ROWS = "Rows (shown here only)"
_UNUSUAL = "Unusual: ask the coordinator why, before you approve"


@dataclass
class Review:
    sections: dict[str, list[str]] = field(default_factory=dict)
    obstacle: BFIError | None = None  # what would stop the release, approval aside

    def __str__(self) -> str:
        shown = ([title, *lines] for title, lines in self.sections.items() if lines)
        return "\n\n".join("\n  ".join(lines) for lines in shown)


def review(site: Site, study: Study) -> Review:
    roster = site.roster(study)
    approved = site.approvals.find(study.digest) is not None
    result = Review()
    sections = result.sections
    sections[f"Study {study.name!r} at site {site.name!r}"] = [
        *signed_settings(study, site.name),
        f"Digest: {study.digest}",
        f"Approved: {'yes' if approved else 'not yet'}",
    ]
    sections[_UNUSUAL] = unusual(study, {})
    sections["What leaves"] = what_leaves(roster)
    title = "Who learns what" if study.has_trustee else "Who can open it"
    sections[title] = who_can_open(roster, site.name, site.config.policy)
    try:
        if site.has_data:
            rows = site.rows(study)
            sections[_UNUSUAL] = unusual(study, rows.values)
            sections[_ROWS] = _about_rows(site, study, rows)
            _try_release(site, roster, rows, sections)
        else:
            sections["Rules"] = ["The site file names no data, so they apply only at release."]
            check_no_site_is_silenced(study)
    except BFIError as error:
        result.obstacle = error
    return result


def _about_rows(site: Site, study: Study, rows: Rows) -> list[str]:
    notes = [
        f"{counted(rows.n, 'complete row')} of {rows.n + rows.dropped:,} are used.",
        *(dropped_note([rows]) or ["No row was dropped."]),
    ]
    if rows.cohort and rows.cohort.ineligible:
        notes.insert(0, f"{counted(rows.cohort.ineligible, 'row')} are not eligible.")
    if rows.blank:
        notes.append(f"Skipped {counted(rows.blank, 'row')} with no value in any column read.")
    if (model := study.model).binary:
        event = (model.columns[model.outcome].levels or ("0", "1"))[1]
        count = counted(int(rows.values[model.outcome].sum()), "event")
        notes.append(printable(f"The event is {model.outcome} = {event}: {count}."))
    notes += [
        printable(f"{name} is converted: x * {how.multiply:g} / {how.divide:g} + {how.add:g}.")
        for name, how in site.config.convert.items()
        if name in rows.values
    ]
    if column := site.id_column(study):
        notes.append(f"The ledger tells patients apart by {column!r}, which it keeps hashed.")
    else:
        notes.append('With id = "COLUMN" in the site file, the ledger would compare rows exactly.')
    cautions = rows.cautions + variance_notes(study, [rows])
    return notes + [f"Warning: {caution}" for caution in cautions]


def _try_release(site: Site, roster: Roster, rows: Rows, sections: dict[str, list[str]]) -> None:
    """The steps of `Site.release`, with each verdict written down."""
    study, policy = roster.study, site.config.policy
    sections[f"Rules (from the preset {policy.preset!r})"] = rules = []
    try:
        stored = site.ledger.review(site.planned(roster, rows))
    except PrivacyError:
        rules.append("FAIL  ledger")
        raise
    if stored:
        rules.append("pass  ledger: sent before, so the same bytes leave again, whatever the rules")
        return
    rules.append("pass  ledger: no earlier release conflicts")
    answerer = Answerer(Manifest(study), site.name, rows, policy)
    answer = answerer.answer()
    sections[_ROWS] += [note for note in answer.notes() if note not in sections[_ROWS]]
    if answerer.defers:
        rules.append("The trustee holds the other rules against the sum, so none refuses here.")
    else:
        rules[:0] = _lines(answer.verdicts)
    answer.require(study)
    rules += answer.withholdings()


def _lines(verdicts: list[Verdict]) -> list[str]:
    return [
        f"{'pass' if each.passed else 'FAIL'}  {each.rule}: {each.finding}" for each in verdicts
    ]

"""`site check --details`: all that a steward signs and all that would leave. Nothing is sent."""

from dataclasses import dataclass, field

import numpy as np

from bfi_flower.briefing.request import noise_notes
from bfi_flower.disclosure.verdict import Verdict, judge_noise
from bfi_flower.errors import BFIError
from bfi_flower.methods.robust.count_variance import variance_notes
from bfi_flower.site.decision import Decision, check_study
from bfi_flower.site.discretion import TooFewError, told
from bfi_flower.site.share import leaves_rules_to_trustee
from bfi_flower.site.signed import signed_settings, unusual
from bfi_flower.site.site import Site
from bfi_flower.site.what_leaves import about_follow_ups, what_leaves, who_sees
from bfi_flower.study.model import order_line
from bfi_flower.study.plan_columns import export_columns
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows, dropped_note
from bfi_flower.text import counted, printable

_ROWS = "Rows (shown here only)"
_UNUSUAL = "Unusual: ask the coordinator why, before you approve"


@dataclass
class Review:
    sections: dict[str, list[str]] = field(default_factory=dict)
    decision: Decision = field(default_factory=Decision)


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
    sections[_UNUSUAL] = [*noise_notes(study), *unusual(study, {})]
    sections["What leaves"] = what_leaves(roster)
    sections |= about_follow_ups(study, site.config.policy)
    sections |= who_sees(roster, site.name, site.config.policy)
    if not site.has_data:
        sections["Rules"] = ["The site file names no data, so they apply only at release."]
        try:
            check_study(study, site.config.policy)
            site.ledger.whole_outline()
            site.ledger.check_failures(study)
        except BFIError as error:
            result.decision = Decision(obstacle=error)
        return result
    decision = result.decision = site.decide(study)
    if rows := decision.rows:
        sections[_UNUSUAL] = [*noise_notes(study), *unusual(study, rows.values)]
        notes = [*_about_rows(site, study, rows), *decision.answer.notes()]
        sections[_ROWS] = list(dict.fromkeys(notes))
        sections[f"Rules (from the preset {site.config.policy.preset!r})"] = _rules(
            site, study, decision
        )
    sections["Before you decide"] = [*map(printable, told(decision.hidden)), *advice(decision)]
    return result


def _about_rows(site: Site, study: Study, rows: Rows) -> list[str]:
    notes = [
        f"{counted(rows.n, 'complete row')} of {rows.n + rows.dropped:,} are used.",
        *(dropped_note([rows]) or ["No row was dropped."]),
    ]
    if rows.patients < rows.n:
        notes.insert(
            1, f"They are of {counted(rows.patients, 'patient')}, and the rules count patients."
        )
    if rows.cohort and rows.cohort.ineligible:
        notes.insert(0, f"{counted(rows.cohort.ineligible, 'patient')} are not eligible.")
    if rows.blank:
        notes.append(f"Skipped {counted(rows.blank, 'row')} with no value in any column read.")
    if line := outcome_line(study, rows):
        notes.append(printable(line))
    notes += [
        printable(f"{name} is converted: x * {how.multiply:g} / {how.divide:g} + {how.add:g}.")
        for name, how in site.config.convert.items()
        if name in export_columns(study)
    ]
    if column := site.id_column(study):
        notes.append(f"The ledger tells patients apart by {column!r}, which it keeps hashed.")
    else:
        notes.append('With id = "COLUMN" in the site file, the ledger would compare rows exactly.')
    cautions = rows.cautions + variance_notes(study, [rows])
    return notes + [f"Warning: {caution}" for caution in cautions]


def outcome_line(study: Study, rows: Rows) -> str:
    """How the outcome was read, so that a steward can see a wrong code. It may be empty."""
    if (model := study.model).event_levels:
        event = model.event_levels[model.event]
        count = counted(int(model.response(rows.values).sum()), "event")
        return f"The event is {model.outcome} = {event}: {count}."
    if line := order_line(model):
        at = np.bincount(rows.values[model.outcome].astype(int), None, len(model.outcome_levels))
        return f"{line} Their patients: {', '.join(f'{n:,}' for n in at)}."
    return ""


def _rules(site: Site, study: Study, decision: Decision) -> list[str]:
    if decision.is_repeat:
        return ["pass  ledger: sent before, so the same bytes leave again, whatever the rules"]
    obstacle = decision.obstacle
    if leaves_rules_to_trustee(study, site.config.policy):
        lines = ["The trustee holds the rules against the sum, so none refuses here."]
    else:
        lines = _lines(decision.answer.verdicts)
    if obstacle and obstacle.code == "little_noise":
        lines += _lines(judge_noise(site.config.policy, study))
    if decision.finding:
        lines.append("FAIL  ledger")
    elif not obstacle:
        lines.append("pass  ledger: no earlier release conflicts")
    return lines if obstacle else lines + decision.answer.withholdings()


def advice(decision: Decision) -> list[str]:
    """A steward who declines because of a failure would give away what the failure hides."""
    if decision.hidden:
        return [
            "Correct the cause if it is a fault in your export. Otherwise approve and answer as "
            "usual, and do not tell the coordinator of it. To decline for this reason would say "
            "something about your few patients in this study.",
        ]
    if isinstance(decision.obstacle, TooFewError):
        return [
            "Tell the coordinator no more than that you have too few patients. The other cause "
            "would say something about those few."
        ]
    if decision.is_failure:
        return [
            "Whether a study fails here tells the coordinator something of your patients, and so "
            "does declining it for that reason. If the study differs from one that failed before "
            "only in a range, a category or who is eligible, ask your privacy officer."
        ]
    return []


def _lines(verdicts: list[Verdict]) -> list[str]:
    return [
        f"{'pass' if each.passed else 'FAIL'}  {each.rule}: {each.finding}" for each in verdicts
    ]

"""`site check --details`: all that a steward signs, all that would leave, and who learns it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from bfi_flower.briefing.request import noise_notes
from bfi_flower.channels.manifest import TALLY, Manifest
from bfi_flower.crypto.envelope import OVERHEAD
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.verdict import Verdict, judge_noise
from bfi_flower.errors import BFIError
from bfi_flower.methods.robust.count_variance import variance_notes
from bfi_flower.payload.blocks import Block, Share, block_name
from bfi_flower.recipe import channel_for
from bfi_flower.site.decision import Decision, check_study
from bfi_flower.site.discretion import TooFewError, told
from bfi_flower.site.rounds import rows_again
from bfi_flower.site.share import Answerer, leaves_rules_to_trustee
from bfi_flower.site.signed import signed_settings, unusual
from bfi_flower.site.site import Site
from bfi_flower.site.tallies import tallies
from bfi_flower.study.model import order_line
from bfi_flower.study.plan_columns import export_columns
from bfi_flower.study.rounds import typical_round
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows, dropped_note
from bfi_flower.text import counted, listing, printable

_ROWS = "Rows (shown here only)"
_UNUSUAL = "Unusual: ask the coordinator why, before you approve"
_BEFORE = (
    "They are shown before any mask and the encryption, to 10 digits. Of a symmetric matrix the "
    "upper triangle is sent, row by row."
)
_AGAIN = (
    "The stored answer would leave again, and only the coordinator can open it. These values are "
    "worked out anew from the same rows, under today's rules."
)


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


def what_leaves(roster: Roster) -> list[str]:
    channel = channel_for(roster)
    return [
        f"One encrypted payload of {OVERHEAD + channel.body_length:,} bytes, with "
        f"{channel.number_count:,} numbers and no patient's row:",
        *map(printable, _for_coordinator(channel.manifest)),
        *map(printable, channel.further_contents()),
        "Not encrypted are the site's name and the study's digest.",
        "If the site refuses or fails, only its name and a fixed reason code leave.",
    ]


def _for_coordinator(manifest: Manifest) -> Iterator[str]:
    for block in manifest.blocks:
        if len(manifest.blocks) > 1:
            yield f"For {block_name(*block.key)}:"
        for each in block.fields:
            if not each.gate:
                yield f"- {each.name} ({counted(each.size, 'number')}): {each.meaning}"


def who_sees(roster: Roster, site: str, policy: Policy) -> dict[str, list[str]]:
    """A section of `site check`, under its heading."""
    channel = channel_for(roster)
    return {channel.heading: [*channel.who_sees(site), *_whose_rules(roster.study, policy)]}


def _whose_rules(study: Study, policy: Policy) -> Iterator[str]:
    if leaves_rules_to_trustee(study, policy):
        yield (
            "The study's rules are at least as strict as yours, so the trustee holds them against "
            "the sum, however small this site is. To hold them against your own rows too, put "
            "pooled = false under [policy]."
        )
    elif study.has_trustee:
        why = "the study's are weaker" if policy.pooled else "pooled = false"
        yield f"Your own rules apply to your rows as well, since {why}."


def values(site: Site, study: Study, decision: Decision) -> dict[str, list[str]]:
    """A section under its heading. It is empty if nothing would leave."""
    if not (decision.payload and decision.rows):
        return {}
    channel = channel_for(site.roster(study))
    manifest, answer, share = channel.manifest, decision.answer, {}
    with suppress(BFIError):  # then the site adds nothing
        rows = rows_again(study, decision.rows, decision.hidden)
        if decision.is_repeat:
            answer = Answerer(manifest, site.name, rows, site.config.policy).answer()
        share = answer.share | (tallies(manifest, rows, answer) if study.has_trustee else {})
    lines = [_BEFORE, *[_AGAIN] * decision.is_repeat]
    return {"The values": [*lines, *_listed(channel.shown_blocks, share)]}


def _listed(blocks: list[Block], share: Share) -> Iterator[str]:
    last = None
    for block in blocks:
        is_tally = block.part == TALLY
        if block.key != last:
            yield (
                f"For the trustee, {block.name}:" if is_tally else f"For {block_name(*block.key)}:"
            )
        last = block.key
        if block.key in share:
            for each in (each for each in block.fields if each.size):
                numbers = block.only([each]).flat(share)
                yield f"- {each.name} = {' '.join(f'{x:.10g}' for x in numbers)}"
        elif is_tally and block.name.startswith("sketches"):
            yield "- keyed hashes, which mean nothing to a reader"
        else:
            yield "- none of your numbers"


def about_imputation(study: Study, policy: Policy) -> list[str]:
    """What [impute] means for a steward, in plain sentences."""
    if not study.impute:
        return []
    if leaves_rules_to_trustee(study, policy):
        rules = "The trustee holds the rules against those patients of all sites together."
    else:
        rules = "Your rules apply to those patients as a group. If they fail, they stay out."
    return [
        f"Patients who lack {listing(study.impute.columns, 50)} are included. The first reply is "
        f"of the patients with complete data. For the second, the site fills the gaps at random "
        f"{study.impute.m} times, and sends the same kind of sums for all patients. The filled-in "
        "values never leave, and are not stored.",
        "You are not asked again, so keep the export as it is until the study is over.",
        f"The two replies differ by the patients with gaps. {rules}",
    ]


def about_follow_ups(study: Study, policy: Policy) -> dict[str, list[str]]:
    """The section of `site check` on what `confirm` or [impute] adds to an approval."""
    if study.impute:
        sent = ["The second reply holds this:", *what_leaves(Roster(typical_round(study)))]
        return {"Your approval also covers a second reply": about_imputation(study, policy) + sent}
    if not study.confirm:
        return {}
    if leaves_rules_to_trustee(study, policy):
        guard = "The trustee refuses coefficients that lie far from its own estimate."
    else:
        guard = (
            "The site refuses coefficients that single out the patients with a rare pair of "
            "levels. That check is not a proof; pairs = true under [policy] leaves no such pair."
        )
    return {
        f"Your approval also covers up to {counted(study.confirm, 'follow-up')}": [
            "In each, the site evaluates the study's models on the same rows, at coefficients "
            "that the coordinator sends. You are not asked again, so keep the export as it is.",
            f"{guard} The rules and the ledger apply as ever.",
            "Each follow-up sends this:",
            *what_leaves(Roster(typical_round(study))),
        ]
    }

"""The short `site check`: a review in plain words, from which a steward can decide."""

import re
from collections.abc import Iterator

from bfi_flower.briefing.contents import (
    NO_RULES,
    further_answers,
    kinds_sent,
    rules_in_words,
    who_learns,
)
from bfi_flower.briefing.document import Briefing, Outcome, Section, few
from bfi_flower.briefing.quoting import Quoter, name
from bfi_flower.briefing.request import request, unstated, unusual_request
from bfi_flower.disclosure.verdict import Verdict
from bfi_flower.errors import DataError
from bfi_flower.payload.blocks import block_name
from bfi_flower.recipe import channel_for
from bfi_flower.site.decision import Decision
from bfi_flower.site.review import advice, outcome_line
from bfi_flower.site.share import leaves_rules_to_trustee
from bfi_flower.site.signed import unusual
from bfi_flower.site.site import Site
from bfi_flower.study.study import Study
from bfi_flower.tables.never_recorded import never_recorded
from bfi_flower.tables.plan_rows import PlanTable, cohort_rows
from bfi_flower.tables.rows import Rows
from bfi_flower.text import counted, listing

_CAUSES = {
    "too_few_rows": "You have too few patients in this study.",
    "no_rows": "None of your patients is eligible and has all the values.",
    "small_cell": "A category or an outcome has too few of your patients.",
    "too_many_parameters": "An analysis is too detailed for your number of patients.",
    "leverage": "The numbers could single out a patient.",
    "derived": "A column that the study defines could single out a patient.",
    "anchor": "The predictions that it asks about could single out a patient.",
    "silenced": "Its settings could make one hospital's numbers show through the total.",
    "little_noise": "Its results would be blurred less than your rules require.",
    "ledger": "Together with an earlier answer of yours, it could reveal a few patients.",
    "answered": "You have answered this study before, from another export.",
    "failures": "Several studies have failed here, which can be a way to ask about one patient.",
    "ledger_damaged": "Your record of earlier answers is damaged, or has lost lines.",
    "bad_data": "Your export cannot be used for this study as it stands.",
    "bad_setup": "Your settings do not fit this study.",
}
_NO_RESULT = "An analysis gives no usable result on your patients."


def summary(site: Site, study: Study, decision: Decision, quoted: Quoter) -> Briefing:
    """`decision` is that of the review."""
    rows, roster = decision.rows, site.roster(study)
    odd = [
        *unusual_request(study),
        *few([*map(quoted, unusual(study, rows.values if rows else {}))]),
    ]
    cautions = list(map(quoted, rows.cautions if rows else ()))
    sections = [
        request(study),
        Section("What would leave, encrypted", list(_what_leaves(study, decision, quoted))),
        Section("Who learns what", [*who_learns(roster, site.name), *_exposure(study, rows)]),
        _about_export(cautions),
        Section("Unusual: ask the coordinator why, before you approve", odd, is_warning=True),
    ]
    outcome, verdict = _verdict(site, study, decision, quoted)
    if outcome == "pass" and (odd or cautions):
        outcome, verdict.title = "caution", f"{verdict.title} But read the warnings."
    keys = channel_for(roster).key_holders()
    more = "Nothing was sent. --details lists every number; --out writes a page."
    to_do = list(_next_steps(site, study, decision))
    steps = Section("What to do next", to_do, keys=keys, on_screen=[more])
    reader = f"the hospital {name(site.name)}"
    return Briefing(reader, study.digest, outcome, verdict, sections, steps)


def _exposure(study: Study, rows: Rows | None) -> Iterator[str]:
    table = rows.table if rows and study.has_trustee else None
    if isinstance(table, PlanTable) and never_recorded(study, table.values):
        yield (
            "But all your patients have a gap. If other hospitals have few gaps, the two "
            "results together show the coordinator your own totals."
        )


def _about_export(cautions: list[str]) -> Section:
    """A caution's first sentence says what is amiss, and the rest what to do about it."""
    firsts = [re.split(r"(?<=[a-z)])\. (?=[A-Z])", each)[0].rstrip(".") + "." for each in cautions]
    shorter = Section("Check your export; --details says how", few(firsts, 2, 140))
    return Section("Check your export", few(cautions), is_warning=True, shorter=shorter)


def _what_leaves(study: Study, decision: Decision, quoted: Quoter) -> Iterator[str]:
    if rows := decision.rows:
        outcome = quoted(outcome_line(study, rows)) if rows.n else ""
        yield from few([f"{_patients(study, rows)} {outcome}".rstrip()])
    yield f"No patient's record or id, only: {'; '.join(kinds_sent(study, quoted))}."
    if more := further_answers(study, quoted):
        yield f"Without asking you again, {more}. Keep the export as it is."


def _patients(study: Study, rows: Rows) -> str:
    """Tables can also take in the patients whom a gap keeps out of the main model."""
    covered, ineligible = cohort_rows(rows).patients, rows.cohort.ineligible if rows.cohort else 0
    notes = [f"{ineligible:,} others are not eligible"] * bool(ineligible)
    if study.impute and rows.cohort:
        covered = rows.patients + rows.cohort.incomplete
        notes.insert(0, f"{rows.patients:,} have no gap")
    elif covered > rows.patients:
        notes.insert(0, f"{rows.patients:,} in the first analysis")
    elif rows.dropped:
        notes.append(f"{counted(rows.dropped, 'row')} with a gap left out")
    return f"It covers {covered:,} of your patients" + (f" ({'; '.join(notes)})." if notes else ".")


def _verdict(
    site: Site, study: Study, decision: Decision, quoted: Quoter
) -> tuple[Outcome, Section]:
    policy = site.config.policy
    if obstacle := decision.obstacle:
        codes = [each.code for each in getattr(obstacle, "verdicts", ())] or [obstacle.code]
        other = _NO_RESULT if isinstance(obstacle, DataError) else _CAUSES["bad_setup"]
        causes = [*dict.fromkeys(_CAUSES.get(code, other) for code in codes)]
        causes.append("The coordinator would get only your name and a standard reason.")
        return "fail", Section("Verdict: refused. No numbers would leave.", causes)
    if not site.has_data:
        when = "Your settings name no export. The rules are applied when you answer."
        return "caution", Section("Verdict: not yet checked against your patients.", [when])
    if decision.is_repeat and not decision.hidden:
        again = "The same message would leave again, whatever your rules are now."
        return "pass", Section("Verdict: you have answered this study before.", [again])
    if leaves_rules_to_trustee(study, policy):
        title = "Verdict: nothing here stands in the way."
        rules = (
            "The trustee checks the total, and not your patients alone, for: "
            f"{rules_in_words(study.trustee.rules)}. That is at least as strict as your rules."
        )
    else:
        title, rules = "Verdict: your rules pass.", f"They ask for: {rules_in_words(policy)}."
    items = [f"{rules} No conflict with your earlier answers."]
    if decision.hidden:
        parts = listing(each or "the study" for each in decision.hidden)
        nothing = f"Your hospital adds nothing to {parts}. The coordinator is not told so, or why."
        causes = [quoted(f"The cause: {error}") for error in decision.hidden.values()]
        title = "Verdict: a few of your patients cannot be used."
        return "caution", Section(title, few([quoted(nothing), rules]), on_screen=few(causes))
    if withheld := decision.answer.withheld:
        title = "Verdict: your rules pass a part, and hold back the rest."
        return "caution", Section(title, items + few([*map(quoted, _held_back(withheld))]))
    applied = study.trustee.rules if leaves_rules_to_trustee(study, policy) else policy
    if rules_in_words(applied) == NO_RULES:
        return "caution", Section("Verdict: no rules are set, so none protects a patient.", items)
    return "pass", Section(title, items)


def _held_back(withheld: dict[tuple[str, str], list[Verdict]]) -> Iterator[str]:
    by_cause: dict[str, list[str]] = {}
    for key, verdicts in withheld.items():
        by_cause.setdefault(_CAUSES.get(verdicts[0].code, _NO_RESULT), []).append(block_name(*key))
    return (f"{cause} Held back: {listing(parts)}." for cause, parts in by_cause.items())


def _next_steps(site: Site, study: Study, decision: Decision) -> Iterator[str]:
    yield from advice(decision)
    yield from unstated(study)
    if decision.finding:
        yield "To accept the risk, on the record: site approve --override REASON"
    elif decision.obstacle:
        yield "The command's last message gives the exact cause, and what would mend it."
    if site.approvals.find(study.digest):
        yield "You have approved it, for these keys. To withdraw: site revoke"
    else:
        yield "Confirm these keys with their owners by phone. To agree: site approve"

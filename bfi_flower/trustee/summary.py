"""The short `trustee approve`: a review in plain words, from which a trustee can decide."""

from collections.abc import Sequence

from bfi_flower.briefing.contents import NO_RULES, further_answers, kinds_sent, rules_in_words
from bfi_flower.briefing.document import Briefing, Outcome, Quote, Section, few
from bfi_flower.briefing.quoting import Quoter, name
from bfi_flower.briefing.request import request, unstated, unusual_request
from bfi_flower.channels.trustee.messages import first_opening_needs
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.findings import Finding
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.text import counted
from bfi_flower.trustee.review import needs_few_sites


def summary(roster: Roster, findings: Sequence[Finding], quoted: Quoter) -> Briefing:
    study, count = roster.study, len(roster.sites)
    odd = list(unusual_request(study))
    if rules_in_words(study.trustee.rules) == NO_RULES:
        odd.append("The study sets no rules, so none protects a patient.")
    if needs_few_sites(roster):
        odd.append("Results can be unlocked with fewer than half of the hospitals.")
    keys = [f"{key.fingerprint} {name(site, 30)}" for site, key in roster.sites.items()]
    sections = [
        request(study),
        Section(
            f"The {counted(count, 'hospital')} that the coordinator names, with their keys",
            quotes=[Quote("", keys, least=3)],
        ),
        Section("What you unlock, and who learns what", _unlocked(roster, quoted)),
        Section("Unusual: ask the coordinator why, before you approve", odd, is_warning=True),
    ]
    steps = [
        *unstated(study),
        "Confirm each hospital's key with that hospital by phone: made-up hospitals would expose "
        "a real one. Confirm this key too, and then approve.",
    ]
    if findings:
        steps.insert(0, "To accept that risk, on the record, add --override REASON.")
    next_steps = Section(
        "What to do next",
        steps,
        keys=[("coordinator", roster.coordinator.fingerprint)],
        on_screen=["--details lists every setting and key; --out writes a page."],
    )
    rules = f"You check each total for: {rules_in_words(study.trustee.rules)}."
    if findings:
        cause = few([quoted(f"It would refuse: {findings[0].text}")])
        verdict = Section("Verdict: your record of earlier studies objects.", [*cause, rules])
        return Briefing("the trustee", study.digest, "fail", verdict, sections, next_steps)
    title = "Verdict: no objection, if every hospital answers." + " But read the warnings." * any(
        odd
    )
    later = "Whether its patients are nearly those of an earlier study shows only when you unlock."
    verdict = Section(title, [rules, later])
    outcome: Outcome = "caution" if odd else "pass"
    return Briefing("the trustee", study.digest, outcome, verdict, sections, next_steps)


def _unlocked(roster: Roster, quoted: Quoter) -> list[str]:
    study, groups = roster.study, len(roster.groups)
    blurred = ", slightly blurred but for the counts" if study.privacy.noise else ""
    apart = f", for each of {groups:,} groups" if groups > 1 else ""
    items = [
        f"The coordinator gets results{blurred}{apart}, once {first_opening_needs(roster):,} "
        f"hospitals have answered. Late ones need {MIN_MASKED_SITES} together.",
        "You learn each hospital's number of patients, and over all of them: "
        f"{'; '.join(kinds_sent(study, quoted))}. Never give these or your key to the "
        "coordinator.",
    ]
    if more := further_answers(study, quoted):
        items.append(f"Without being asked again, you unlock {more}.")
    return items

"""What `trustee approve` shows: all that a trustee vouches for, and the same in plain words."""

import json
from collections.abc import Sequence
from math import ceil

from bfi_flower.briefing.contents import NO_RULES, further_answers, kinds_sent, rules_in_words
from bfi_flower.briefing.document import Briefing, Outcome, Quote, Section, few
from bfi_flower.briefing.quoting import Quoter, name
from bfi_flower.briefing.request import noise_notes, request, unstated, unusual_request
from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.trustee.messages import MAX_OPENINGS, first_opening_needs
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.findings import Finding
from bfi_flower.recipe import manifest_for
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.derive import described
from bfi_flower.study.rounds import typical_round
from bfi_flower.study.study import Study
from bfi_flower.study.views import spoken
from bfi_flower.text import counted

_SHOWN_ELSEWHERE = ("name", "family", "formula", "derive", "coordinator", "trustee", "sites")


def needs_few_sites(roster: Roster) -> bool:
    return first_opening_needs(roster) < ceil(len(roster.sites) / 2)


def details(roster: Roster, findings: Sequence[Finding]) -> dict[str, list[str]]:
    """The lines under each heading."""
    study, manifest = roster.study, manifest_for(roster.study)
    count, needed = len(roster.sites), first_opening_needs(roster)
    rules = study.trustee.rules.model_dump(exclude={"preset", "pooled"})
    opening = [
        "Rules: " + ", ".join(f"{name} = {value}" for name, value in rules.items()),
        f"The first opening needs {needed} of the {count} sites. Late sites need "
        f"{MIN_MASKED_SITES} together, and a study has at most {MAX_OPENINGS} openings.",
    ]
    if needs_few_sites(roster):
        opening.append("Unusual: min_sites is under half of the roster. Ask the coordinator why.")
    if len(roster.groups) > 1:
        sizes = ", ".join(str(len(group)) for group in roster.groups)
        opening.append(f"Each group is a sum of its own, of this many sites: {sizes}.")
    return {
        f"Study {study.name!r}": [
            *(
                f"{spoken(n).capitalize()}: {m.family}, {m.formula}"
                for n, m in manifest.models.items()
            ),
            *(f"Made at each site: {line}" for line in described(study.derive)),
            *(
                f"{key}: {json.dumps(value, ensure_ascii=False)}"
                for key, value in study.settings().items()
                if key not in _SHOWN_ELSEWHERE
            ),
            f"Digest: {study.digest}",
            f"Coordinator's key: {roster.coordinator.fingerprint}",
        ],
        "What you open": [*opening, *noise_notes(study)],
        "What you learn": [
            "Who answered and with how many rows. Summed over all of them, also:",
            *_seen(manifest),
            "So you see the pooled estimate, but no single site's numbers. Never give your key or "
            "these sums to the coordinator.",
        ],
        **_about_follow_ups(study),
        f"The roster of {counted(count, 'site')}": [
            "Confirm by another channel that each key is a real hospital's. A coordinator who "
            "makes up sites can subtract them from the sum.",
            *(f"- {site}: {key.fingerprint}" for site, key in roster.sites.items()),
        ],
        "Your ledger": _about_ledger(findings),
    }


def _about_ledger(findings: Sequence[Finding]) -> list[str]:
    if not findings:
        return [
            "It has no objection, if every site answers. Whether the patients are nearly those of "
            "an earlier study shows only in the request."
        ]
    return [
        f"It would refuse: {findings[0].text}",
        'To accept this one finding, now and for later studies, add --override "the reason".',
    ]


def _seen(manifest: Manifest) -> list[str]:
    fields = (field for block in manifest.verified for field in block.fields)
    return list(dict.fromkeys(f"- {field.meaning}" for field in fields))


def _about_follow_ups(study: Study) -> dict[str, list[str]]:
    """The section on what `confirm` or [impute] adds to an approval."""
    if not study.follow_ups:
        return {}
    covered = f"up to {counted(study.confirm, 'follow-up')}"
    text = (
        "You open each without being asked again, if it is over the same sites and patients, at "
        "coefficients near your own estimate. Summed over the sites, each holds:"
    )
    if study.impute:
        covered = "a second round, with the gaps filled"
        text = (
            "You open it without being asked again, if it is over the same sites, the patients "
            "with gaps pass the rules as a group, and they were imputed from fits near your own. "
            "Summed over the sites, it holds:"
        )
    seen = _seen(manifest_for(typical_round(study)))
    return {f"Your approval also covers {covered}": [text, *seen]}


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

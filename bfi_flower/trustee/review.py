"""`trustee approve --details`: all that a trustee vouches for."""

import json
from collections.abc import Sequence
from math import ceil

from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.trustee.messages import MAX_OPENINGS, first_opening_needs
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.findings import Finding
from bfi_flower.disclosure.notices import noise_notes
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

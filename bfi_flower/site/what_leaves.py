"""The parts of `site check --details` that list what leaves, who learns it, and the values."""

from collections.abc import Iterator
from contextlib import suppress

from bfi_flower.channels.manifest import TALLY, Manifest
from bfi_flower.crypto.envelope import OVERHEAD
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import BFIError
from bfi_flower.payload.blocks import Block, Share, block_name
from bfi_flower.recipe import channel_for
from bfi_flower.site.decision import Decision
from bfi_flower.site.rounds import rows_again
from bfi_flower.site.share import Answerer, leaves_rules_to_trustee
from bfi_flower.site.site import Site
from bfi_flower.site.tallies import tallies
from bfi_flower.study.rounds import typical_round
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.text import counted, listing, printable

_BEFORE = (
    "They are shown before any mask and the encryption, to 10 digits. Of a symmetric matrix the "
    "upper triangle is sent, row by row."
)
_AGAIN = (
    "The stored answer would leave again, and only the coordinator can open it. These values are "
    "worked out anew from the same rows, under today's rules."
)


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
            for field in (each for each in block.fields if each.size):
                numbers = block.only([field]).flat(share)
                yield f"- {field.name} = {' '.join(f'{x:.10g}' for x in numbers)}"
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

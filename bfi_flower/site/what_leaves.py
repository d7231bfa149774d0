"""The part of `site check` that lists what leaves a site, and who learns what."""

from collections.abc import Iterator

from bfi_flower.channels.manifest import Manifest
from bfi_flower.crypto.envelope import OVERHEAD
from bfi_flower.crypto.roster import Roster
from bfi_flower.payload.blocks import block_name
from bfi_flower.recipe import channel_for
from bfi_flower.site.share import leaves_rules_to_trustee
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.text import counted, printable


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

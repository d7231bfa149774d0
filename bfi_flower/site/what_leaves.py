"""The part of `site check` that lists what leaves a site, and who learns what."""

from collections.abc import Iterator

from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.pairwise import masked_length
from bfi_flower.channels.trustee.shares import body_length
from bfi_flower.crypto.envelope import OVERHEAD
from bfi_flower.crypto.roster import Roster
from bfi_flower.payload.blocks import block_name, total_size
from bfi_flower.recipe import manifest_for
from bfi_flower.site.share import leaves_rules_to_trustee
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.rules import Policy
from bfi_flower.text import counted, printable

_CONFIRM = "by another channel than the study came by"


def what_leaves(roster: Roster) -> list[str]:
    study, manifest = roster.study, manifest_for(roster.study)
    count = total_size(manifest.sent)
    if study.has_trustee:
        count = total_size([*manifest.verified, *manifest.polynomials])
        size = body_length(manifest)
    else:
        size = masked_length(roster, manifest) if study.pairwise else 8 * count
    return [
        f"One encrypted payload of {OVERHEAD + size:,} bytes, with {count:,} numbers and no "
        "patient's row:",
        *map(printable, _for_coordinator(manifest)),
        *map(printable, _for_trustee(manifest) if study.has_trustee else ()),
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


def _for_trustee(manifest: Manifest) -> Iterator[str]:
    yield (
        "For the trustee alone, a note with the seed of the masks, the number of patients and "
        "commitments to the numbers; and:"
    )
    sizes: dict[str, int] = {}
    for each in (each for block in manifest.verified for each in block.fields if each.gate):
        sizes[each.meaning] = sizes.get(each.meaning, 0) + each.size
    yield from (f"- {meaning} ({counted(size, 'number')})" for meaning, size in sizes.items())


def who_can_open(roster: Roster, site: str, policy: Policy) -> list[str]:
    if roster.study.has_trustee:
        return _who_learns_what(roster, policy)
    lines = [
        f"Only the coordinator, whose key has the fingerprint {roster.coordinator.fingerprint}.",
        f"Confirm that fingerprint with the coordinator {_CONFIRM}.",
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


def _who_learns_what(roster: Roster, policy: Policy) -> list[str]:
    study = roster.study
    if leaves_rules_to_trustee(study, policy):
        rules = (
            "The study's rules are at least as strict as yours, so the trustee holds them against "
            "the sum, however small this site is. To hold them against your own rows too, put "
            "pooled = false under [policy]."
        )
    else:
        why = "the study's are weaker" if policy.pooled else "pooled = false"
        rules = f"Your own rules apply to your rows as well, since {why}."
    return [
        "Trustee mode: nobody sees this site's own numbers, as long as the coordinator and the "
        "trustee do not work together.",
        f"The coordinator (key {roster.coordinator.fingerprint}) learns that you answered, and the "
        f"result over your patients and those of at least {MIN_MASKED_SITES - 1} other sites, as "
        "far as the trustee opens it.",
        f"The trustee (key {roster.trustee.fingerprint}) learns that you answered, your number of "
        "patients, and these numbers summed over all who answered, except for a polynomial. So it "
        "sees the pooled estimate.",
        "Together they could read all of the above for this site alone. So could the coordinator, "
        "if it made up the other sites: the trustee vouches for the roster.",
        f"Confirm both fingerprints with their owners, {_CONFIRM}.",
        rules,
    ]

"""The part of `site check` that lists what leaves a site, and who can open it."""

from bfi_flower.crypto.envelope import OVERHEAD
from bfi_flower.crypto.roster import Roster
from bfi_flower.payload.catalogue import masked_fields, sealed_fields
from bfi_flower.payload.masked import masked_length
from bfi_flower.text import counted


def what_leaves(roster: Roster) -> list[str]:
    study = roster.study
    fields = masked_fields(study) if study.masked else sealed_fields(study)
    count = sum(each.size for each in fields)
    size = OVERHEAD + (masked_length(roster) if study.masked else 8 * count)
    return [
        f"One encrypted payload of {size:,} bytes, with {count:,} numbers and no patient's row:",
        *(f"- {each.name} ({counted(each.size, 'number')}): {each.meaning}" for each in fields),
        "Not encrypted are the site's name and the study's digest.",
        "If the site refuses or fails, only its name and a fixed reason code leave.",
    ]


def who_can_open(roster: Roster, site: str) -> list[str]:
    lines = [
        f"Only the coordinator, whose key has the fingerprint {roster.coordinator.fingerprint}.",
        "Confirm that fingerprint with the coordinator by another channel than the study came by.",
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

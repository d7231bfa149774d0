"""The site's side of trustee mode: masks that only the trustee can take off, and only in a sum."""

from bfi_flower.channels.channel import BY_OTHER_MEANS, Channel
from bfi_flower.channels.manifest import SIZES, TALLY
from bfi_flower.channels.trustee.shares import MaskedShare, body_length
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.payload.blocks import Block, Share, total_size
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.text import counted


class TrusteeChannel(Channel):
    heading = "Who learns what"
    in_headline = "trustee mode"
    in_methods = ", of which a trustee let only the sum over sites be opened"

    @property
    def number_count(self) -> int:
        return total_size([*self.manifest.verified, *self.manifest.polynomials])

    @property
    def body_length(self) -> int:
        return body_length(self.manifest)

    def body(self, site: str, share: Share, key: SiteKey) -> bytes:
        """The share must hold the tallies and sketches too."""
        patients = int(share[SIZES]["views"][0, 0])
        return MaskedShare.made(self.roster, self.manifest, site, patients, share, key).to_bytes()

    @staticmethod
    def summed_with(roster: Roster) -> dict[str, object]:
        return {"trustee": roster.trustee.first.line()}

    @property
    def shown_blocks(self) -> list[Block]:
        return [*self.manifest.blocks, *(x for x in self.manifest.verified if x.part == TALLY)]

    def further_contents(self) -> list[str]:
        sizes: dict[str, int] = {}
        for each in (f for block in self.manifest.verified for f in block.fields if f.gate):
            sizes[each.meaning] = sizes.get(each.meaning, 0) + each.size
        return [
            "For the trustee alone, a note with the seed of the masks, the number of patients and "
            "commitments to the numbers; and:",
            *(f"- {meaning} ({counted(size, 'number')})" for meaning, size in sizes.items()),
        ]

    def key_holders(self) -> list[tuple[str, str]]:
        return [*super().key_holders(), ("trustee", self.roster.trustee.fingerprint)]

    def who_sees(self, site: str) -> list[str]:
        coordinator, trustee = self.roster.coordinator, self.roster.trustee
        return [
            "Trustee mode: nobody sees this site's own numbers, as long as the coordinator and the "
            "trustee do not work together.",
            f"The coordinator (key {coordinator.fingerprint}) learns that you answered, and the "
            f"result over your patients and those of at least {MIN_MASKED_SITES - 1} other sites, "
            "as far as the trustee opens it.",
            f"The trustee (key {trustee.fingerprint}) learns that you answered, your number of "
            "patients, and these numbers summed over all who answered, except for a polynomial. So "
            "it sees the pooled estimate.",
            "Together they could read all of the above for this site alone. So could the "
            "coordinator, if it made up the other sites: the trustee vouches for the roster.",
            f"Confirm both fingerprints with their owners, {BY_OTHER_MEANS}.",
        ]

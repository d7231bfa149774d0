"""What every channel answers: how a site's numbers travel, and who may see them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from bfi_flower.channels.manifest import Manifest
from bfi_flower.crypto.envelope import Header
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import PrivacyError
from bfi_flower.payload.blocks import Block, Share, Sum, total_size

BY_OTHER_MEANS = "by another channel than the study came by"
Explain = Callable[[str], str]  # adds to the first line of an error who is absent, and why


class Channel(ABC):
    """The site's side. `recipe.channel_for` chooses one by the study's mode."""

    heading = "Who can open it"  # of `who_sees` in `site check`
    in_headline = ""
    in_methods = ""  # ends "each site sent one signed and encrypted summary"

    def __init__(self, roster: Roster, manifest: Manifest) -> None:
        self.roster, self.manifest = roster, manifest

    @property
    def number_count(self) -> int:
        return total_size(self.manifest.sent)

    @property
    @abstractmethod
    def body_length(self) -> int:
        """The bytes of a payload's body. Raises StudyError if they are over the limit."""

    @abstractmethod
    def body(self, site: str, share: Share, key: SiteKey) -> bytes:
        """What the site signs and encrypts to the coordinator."""

    @staticmethod
    def summed_with(roster: Roster) -> dict[str, object] | None:
        """For a site's ledger, what settles the sum that its numbers stand in; None if alone."""
        return None

    @property
    def shown_blocks(self) -> list[Block]:
        """The blocks whose values `site check --details` shows."""
        return self.manifest.sent

    def further_contents(self) -> list[str]:
        """For a steward, what a payload holds that is not for the coordinator."""
        return []

    def key_holders(self) -> list[tuple[str, str]]:
        """For a steward, each party whose key must be confirmed, with its fingerprint."""
        return [("coordinator", self.roster.coordinator.fingerprint)]

    def who_sees(self, site: str) -> list[str]:
        """For a steward, who learns what of this site's numbers."""
        fingerprint = self.roster.coordinator.fingerprint
        return [
            f"Only the coordinator, whose key has the fingerprint {fingerprint}.",
            f"Confirm that fingerprint with the coordinator {BY_OTHER_MEANS}.",
        ]


class Receiver(ABC):
    """The coordinator's side. The defaults are those of a channel that needs no opening."""

    fewest_sites: int | None = None  # for a result, if not the study's min_sites

    def __init__(self, roster: Roster, manifest: Manifest, key: CoordinatorKey) -> None:
        self.roster, self.key = roster, key
        self._manifests = {manifest.format: manifest}
        self._formats: dict[str, int] = {}  # in which each site has answered
        self.refusal: str | None = None  # the trustee's code, where it gave no opening

    def manifest_in(self, format: int) -> Manifest:
        if format not in self._manifests:
            self._manifests[format] = next(iter(self._manifests.values())).in_format(format)
        return self._manifests[format]

    @property
    def manifest(self) -> Manifest:
        """That of the sums: in the newest format that a site has answered in."""
        return self.manifest_in(max(self._formats.values() or self._manifests))

    def add_share(self, header: Header, body: bytes) -> None:
        """Take the body of a verified payload. Raises DataError if it is not of this study."""
        self.keep(header.site, body, self.manifest_in(header.format))
        self._formats[header.site] = header.format

    @abstractmethod
    def keep(self, site: str, body: bytes, manifest: Manifest) -> None:
        """`manifest` is in the payload's format."""

    @abstractmethod
    def sums(self, answered: Sequence[str], explain: Explain) -> list[Sum]:
        """All that is open of these sites' numbers. Raises a BFIError if that is nothing yet."""

    def request(self, answered: Sequence[str], explain: Explain) -> bytes | None:
        """What to send to the trustee, if anything."""
        return None

    def check_opening(self, sealed: bytes) -> None:
        """Raise PrivacyError unless the study's trustee made it, for this study."""
        raise PrivacyError("this study has no trustee")

    def add_opening(self, sealed: bytes) -> None:
        self.check_opening(sealed)

    @property
    def opened(self) -> set[str]:
        """The sites that stand in a trustee's opening."""
        return set()

    def why_not_opened(self, site: str) -> str | None:
        """Why a site that has answered is in no sum."""
        return None

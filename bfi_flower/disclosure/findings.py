"""What a ledger objects to, and which of its objections an override has accepted.

A finding names what would be exposed: some patients, a site, a pair of sums. An override accepts
those items and no others, for this study and for all later ones.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from bfi_flower.disclosure.journal import Entry
from bfi_flower.errors import PrivacyError


@dataclass(frozen=True)
class Finding:
    kind: str  # what the items are, such as "patients" or "sites"
    items: frozenset[str]
    text: str  # whole sentences, for the steward or the trustee alone
    code: str = "ledger"  # the reason that the coordinator is given
    sets: frozenset[str] = frozenset()  # the sets of patients at fault, where it is not the study

    def to_json(self) -> Entry:
        return {"kind": self.kind, "items": sorted(self.items), "text": self.text}

    @classmethod
    def from_json(cls, stored: Entry) -> "Finding":
        return cls(stored["kind"], frozenset(stored["items"]), stored["text"])


class LedgerError(PrivacyError):
    """A refusal that an override can lift."""

    def __init__(self, finding: Finding, party: str) -> None:
        super().__init__(
            f"The ledger refuses: {finding.text} To accept that, run `bfi-flower {party} approve` "
            'with --override "the reason".',
            code=finding.code,
        )
        self.finding = finding


class Accepted:
    """The items of all findings that a ledger's overrides name."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self.items: dict[str, set[str]] = defaultdict(set)
        for entry in entries:
            if entry["kind"] == "override" and (finding := entry.get("finding")):
                self.items[finding["kind"]].update(finding["items"])

    def remaining(self, findings: Iterable[Finding]) -> list[Finding]:
        return [each for each in findings if not each.items <= self.items[each.kind]]

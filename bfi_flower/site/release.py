"""From a site's rows to its sealed payload, if the rules allow."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bfi_flower.channels.channel import Channel
from bfi_flower.channels.manifest import Manifest
from bfi_flower.crypto.envelope import Header, seal
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.patients import HashedIds
from bfi_flower.recipe import channel_for
from bfi_flower.site.discretion import Discretion, Hidden
from bfi_flower.site.share import Answer, Answerer
from bfi_flower.site.sketches import sketches
from bfi_flower.site.tallies import tallies
from bfi_flower.study.rules import Policy
from bfi_flower.study.views import TOP
from bfi_flower.tables.rows import Rows


def permitted_answer(manifest: Manifest, site: str, rows: Rows, policy: Policy) -> Answer:
    """What the rules let leave, or a PrivacyError if that is nothing."""
    answer = Answerer(manifest, site, rows, policy).answer()
    answer.require(manifest.study)
    return answer


def sealed_payload(
    channel: Channel,
    site: str,
    rows: Rows,
    answer: Answer,
    key: SiteKey,
    ids: HashedIds | None = None,
    labels: Mapping[str, str] | None = None,
) -> bytes:
    """`ids` and `labels` are for the trustee's sketches."""
    study, share = channel.roster.study, answer.share
    if study.has_trustee:  # who holds the rules against the sum, and needs these for that
        share = share | tallies(channel.manifest, rows, answer)
        share |= sketches(study, rows, answer, key, ids, labels or {})
    body = channel.body(site, share, key)
    return seal(body, Header(study.digest, site), key, channel.roster.coordinator)


@dataclass
class SimulatedSite:
    """A site whose steward has approved the one study, and who keeps no ledger."""

    name: str
    key: SiteKey
    rows: Rows
    roster: Roster
    policy: Policy
    manifest: Manifest | None = None  # of the study; many sites can share one
    hidden: Hidden = field(default_factory=dict)  # why it added nothing, which no real site tells

    def answer(self, digest: str) -> bytes:
        """Where a real site would say `too_few_rows` for another cause, this one gives that."""
        discretion = Discretion(self.roster.study, self.policy, self.payload)
        if not discretion.defers:
            return self.payload(self.rows, {})
        payload, self.hidden = discretion.answer(lambda: self.rows), discretion.hidden
        return payload

    def payload(self, rows: Rows, hidden: Hidden) -> bytes:
        channel, answer = channel_for(self.roster, self.manifest), Answer()
        if TOP not in hidden:
            answer = permitted_answer(channel.manifest, self.name, rows, self.policy)
        return sealed_payload(channel, self.name, rows, answer, self.key)

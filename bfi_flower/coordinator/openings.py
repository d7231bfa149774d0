"""The coordinator's side of trustee mode: the request, and the sums that openings unmask."""

from collections.abc import Collection

import numpy as np

from bfi_flower.coordinator.sums import Sum
from bfi_flower.crypto.envelope import NOTE, read_header
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.crypto.masks import sum_of_blocks, unmask
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.openings import MAX_OPENINGS
from bfi_flower.disclosure.reasons import why_refused, why_shut
from bfi_flower.errors import PrivacyError
from bfi_flower.payload.fields import unflatten
from bfi_flower.payload.manifest import Manifest
from bfi_flower.payload.messages import NOTE_BYTES, Batch, OpenedSum, Opening, Request, note_id
from bfi_flower.payload.shares import TALLY_STREAM, MaskedShare, share_sizes
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.text import listing


class MaskedShares:
    """The sites' shares and the trustee's openings, in whichever order they come."""

    def __init__(self, roster: Roster, manifest: Manifest, key: CoordinatorKey) -> None:
        self._roster, self._manifest, self._key = roster, manifest, key
        self._sizes, _ = share_sizes(manifest), roster.trustee
        self._shares: dict[str, dict[str, MaskedShare]] = {}  # by site, and by the id of its note
        self._openings: list[Opening] = []
        self.refusal: str | None = None  # the trustee's code, where it gave no opening

    def add_share(self, site: str, body: bytes) -> None:
        """Shares add up only within one format, which is that of the first."""
        manifest, sizes = self._manifest, self._sizes
        if (found := read_header(body[:NOTE_BYTES], NOTE).format) != manifest.format:
            if self._shares:
                raise PrivacyError("it is from another release of bfi-flower than the others")
            manifest = Manifest(self._roster.study, found)
            sizes = share_sizes(manifest)
        share = MaskedShare.parse(body, sizes, self._roster.study.digest, site)
        self._manifest, self._sizes = manifest, sizes
        self._shares.setdefault(site, {})[note_id(share.note)] = share

    def add_opening(self, sealed: bytes) -> None:
        opening = Opening.opened(sealed, self._roster, self._key)
        if opening in self._openings:
            return
        sites = list(opening.sites)
        if not sites or len(set(sites)) < len(sites) or self.opened & set(sites):
            raise PrivacyError("it holds a site twice, or one that is in another opening")
        manifests = [self._manifest]
        if not self._shares:  # it may be for payloads of the earlier format
            manifests.append(Manifest(self._roster.study, 1))
        if not any(all(self._fits(each, x) for each in opening.sums) for x in manifests):
            raise PrivacyError("its sums are not those of this study and roster")
        self._openings.append(opening)

    def _fits(self, opened: OpenedSum, manifest: Manifest) -> bool:
        in_a_group = any(opened.notes.keys() <= set(cell) for cell in self._roster.cells)
        if not (opened.notes and in_a_group and len(opened.blocks) == len(manifest.blocks)):
            return False
        for found, block, sent in zip(opened.blocks, manifest.blocks, manifest.sent, strict=True):
            tables = {f.name: f.size for f in block.fields if f.protect and not f.gate}
            if not isinstance(found, str):
                sizes = {name: len(table) for name, table in found.tables.items()}
                if len(found.masks) != len(sum_of_blocks([], sent.size)) or sizes != tables:
                    return False
        return True

    @property
    def opened(self) -> set[str]:
        return {site for opening in self._openings for site in opening.sites}

    @property
    def _refused(self) -> dict[str, str]:
        return {site: code for each in self._openings for site, code in each.refused.items()}

    def waiting(self, answered: Collection[str]) -> list[list[str]]:
        """By group, the sites that could be opened next."""
        if len(self._openings) >= MAX_OPENINGS:
            return []
        new, refused = set(answered) - self.opened, self._refused
        groups = ([site for site in cell if site in new] for cell in self._roster.cells)
        return [
            sites
            for sites in groups
            if len(sites) >= MIN_MASKED_SITES and not all(site in refused for site in sites)
        ]

    def request(self, groups: list[list[str]]) -> bytes:
        batches = []
        for sites in groups:
            shares = [next(iter(self._shares[site].values())) for site in sites]
            tally = sum_of_blocks((each.streams[TALLY_STREAM] for each in shares), self._sizes[0])
            batches.append(Batch(notes=[each.note for each in shares], tally=tally))
        return Request(batches=batches).tagged(self._roster, self._key)

    def why_not_opened(self, site: str) -> str:
        if code := self._refused.get(site):
            return f"answered, but the sum of its group stays shut, as {why_shut(code)}"
        if self.refusal:
            return f"answered, but the trustee refused: {why_refused(self.refusal)}"
        if len(self._openings) >= MAX_OPENINGS:
            return "answered after the study's last opening"
        return f"answered, but awaits an opening, which takes {MIN_MASKED_SITES} late sites"

    def sums(self) -> list[Sum]:
        """In the roster's order, so that the order of the files changes nothing."""
        place = {site: k for k, site in enumerate(self._roster.sites)}
        sums = [self._unmasked(each) for opening in self._openings for each in opening.sums]
        return sorted(sums, key=lambda each: place[each.sites[0]])

    def _unmasked(self, opened: OpenedSum) -> Sum:
        notes = opened.notes
        if lacking := [site for site in notes if notes[site] not in self._shares.get(site, {})]:
            raise PrivacyError(
                f"An opening is for a payload of {listing(lacking)} that is not here. Combine it "
                "with all the payloads that its request was made from."
            )
        shares = [self._shares[site][note] for site, note in notes.items()]
        share, shut = {}, {}
        for stream, (block, found) in enumerate(
            zip(self._manifest.sent, opened.blocks, strict=True), 1
        ):
            if isinstance(found, str):
                shut[block.key] = found
                continue
            masked = sum_of_blocks((each.streams[stream] for each in shares), block.size)
            numbers = unflatten(block.fields, unmask(masked, found.masks))
            if numbers[block.counter or ""][0] not in range(1, len(shares) + 1):
                raise PrivacyError(
                    "The masks do not cancel, so a site or the trustee sent something else than "
                    "its part. Run the study again under a new name."
                )
            share[block.key] = numbers | {name: np.array(x) for name, x in found.tables.items()}
        return Sum(list(notes), share, shut)

"""The coordinator's side of trustee mode: the request, and the sums that openings give."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.trustee.masked_derivatives import unmasked_derivatives
from bfi_flower.channels.trustee.messages import (
    Batch,
    OpenedBlock,
    OpenedSum,
    Opening,
    Request,
    note_id,
    read_opening,
)
from bfi_flower.channels.trustee.shares import MaskedShare, body_length
from bfi_flower.crypto.envelope import FORMAT, OPENING, Header, read_header
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.crypto.masks import masked_sum
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.openings import MAX_OPENINGS
from bfi_flower.errors import PrivacyError
from bfi_flower.formats.first_protocol.messages import FirstProtocol, OldOpening, OldShare, OldSum
from bfi_flower.methods.polynomial.trustee_fit import PATIENTS_SO_FAR, as_numbers, start_in
from bfi_flower.payload.blocks import Block, Key, Share, Sum
from bfi_flower.payload.fields import Numbers, unflatten
from bfi_flower.payload.reasons import why_refused, why_shut
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.text import listing


def opening_in(sealed: bytes, roster: Roster, key: CoordinatorKey) -> Opening | OldOpening:
    """Raises PrivacyError unless the study's trustee made it, for this study."""
    is_old = read_header(sealed, OPENING).format < FORMAT
    return (
        read_opening(OldOpening, sealed, roster, key)
        if is_old
        else read_opening(Opening, sealed, roster, key)
    )


class MaskedShares:
    """The sites' shares and the trustee's openings, in whichever order they come."""

    def __init__(self, roster: Roster, manifest: Manifest, key: CoordinatorKey) -> None:
        self._roster, self._manifest, self._key = roster, manifest, key
        _ = body_length(manifest), roster.trustee  # each refuses a study that cannot be run
        # By site, and by the id of its note.
        self._shares: dict[str, dict[str, MaskedShare | OldShare]] = {}
        self._openings: list[Opening | OldOpening] = []
        self.refusal: str | None = None  # the trustee's code, where it gave no opening

    @cached_property
    def _old(self) -> FirstProtocol:
        return FirstProtocol(self._manifest.in_format(2))

    @property
    def _is_old(self) -> bool:
        """Whether the study runs in format 2. Shares of two formats do not add up."""
        if self._openings:
            return isinstance(self._openings[0], OldOpening)
        return all(isinstance(self._share_of(site), OldShare) for site in self._shares)

    @property
    def manifest(self) -> Manifest:
        return self._old.manifest if self._is_old else self._manifest

    def _share_of(self, site: str) -> MaskedShare | OldShare:
        return next(iter(self._shares[site].values()))

    def _is_of_other_format(self, site: str) -> bool:
        return isinstance(self._share_of(site), OldShare) != self._is_old

    def add_share(self, header: Header, body: bytes) -> None:
        share: MaskedShare | OldShare
        if header.format < FORMAT:
            share = self._old.share_in(body)
        else:
            share = MaskedShare.parse(body, self._manifest, header.site)
        self._shares.setdefault(header.site, {})[note_id(share.note)] = share

    def add_opening(self, sealed: bytes) -> None:
        opening = opening_in(sealed, self._roster, self._key)
        if opening in self._openings:
            return
        sites = [site for each in opening.sums for site in each.notes]
        if not sites or len(set(sites)) < len(sites) or self.opened & set(sites):
            raise PrivacyError("it holds a site twice, or one that is in another opening")
        cells = [set(cell) for cell in self._roster.cells]
        if not all(x.notes and any(x.notes.keys() <= cell for cell in cells) for x in opening.sums):
            raise PrivacyError("its sums are not those of this study and roster")
        if any(type(each) is not type(opening) for each in self._openings):
            raise PrivacyError("it is of another release of bfi-flower than the other openings")
        self._openings.append(opening)

    @property
    def opened(self) -> set[str]:
        return {site for opening in self._openings for x in opening.sums for site in x.notes}

    @property
    def _refused(self) -> dict[str, str]:
        return {site: code for each in self._openings for site, code in each.refused.items()}

    def waiting(self, answered: Collection[str]) -> list[list[str]]:
        """By group, the sites that could be opened next."""
        if len(self._openings) >= MAX_OPENINGS:
            return []
        new = {site for site in answered if not self._is_of_other_format(site)} - self.opened
        groups = ([site for site in cell if site in new] for cell in self._roster.cells)
        refused = self._refused
        return [
            sites
            for sites in groups
            if sum(site not in refused for site in sites) >= MIN_MASKED_SITES
        ]

    def request(self, groups: list[list[str]]) -> bytes:
        shares = [[self._share_of(site) for site in sites] for sites in groups]
        if self._is_old:
            old = [[x for x in each if isinstance(x, OldShare)] for each in shares]
            return self._old.request(old, self._roster, self._key)
        new = [[x for x in each if isinstance(x, MaskedShare)] for each in shares]
        return request_for(self._manifest, new)

    def why_not_opened(self, site: str) -> str:
        if self._is_of_other_format(site):
            return (
                "answered with another release of bfi-flower than the other sites; to count it, "
                "have all upgrade and run the study under a new name"
            )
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
        sums = [self._sum(each) for opening in self._openings for each in opening.sums]
        return sorted(sums, key=lambda each: place[each.sites[0]])

    def _sum(self, opened: OpenedSum | OldSum) -> Sum:
        notes = opened.notes
        if lacking := [site for site in notes if notes[site] not in self._shares.get(site, {})]:
            raise PrivacyError(
                f"An opening is for a payload of {listing(lacking)} that is not here. Combine it "
                "with all the payloads that its request was made from."
            )
        shares = [self._shares[site][note] for site, note in notes.items()]
        try:
            if isinstance(opened, OldSum):
                found = self._old.unmasked(opened, [x for x in shares if isinstance(x, OldShare)])
            else:
                found = self._read(opened, [x for x in shares if isinstance(x, MaskedShare)])
        except (LookupError, ValueError):
            raise PrivacyError(
                "An opening does not fit this study and its payloads, so a site or the trustee "
                "sent something else than its part. Run the study again under a new name."
            ) from None
        return Sum(list(notes), *found)

    def _read(self, opened: OpenedSum, shares: list[MaskedShare]) -> tuple[Share, dict[Key, str]]:
        share, shut = {}, {}
        for block, found in zip(self._manifest.sent, opened.blocks, strict=True):
            if isinstance(found, str):
                shut[block.key] = found
            else:
                share[block.key] = self._numbers(block, found, shares)
        return share, shut

    def _numbers(self, block: Block, opened: OpenedBlock, shares: list[MaskedShare]) -> Numbers:
        manifest = self._manifest
        numbers = {name: np.array(x) for name, x in opened.numbers.items()}
        for field in block.fields:
            numbers |= unflatten([field], numbers[field.name].reshape(field.size))
        if numbers[block.counter or ""][0] not in range(1, len(shares) + 1):
            raise ValueError("the count of sites is impossible")
        refined = block.key in manifest.fitted_by_trustee
        if len(numbers.get(PATIENTS_SO_FAR, ())) != refined:
            raise ValueError("it is not of the study's method")
        if opened.share:
            study, stream = manifest.models[block.part], manifest.stream_of_polynomial(block.part)
            masked = masked_sum([each.streams[stream] for each in shares])
            start = start_in(study, numbers)
            numbers |= as_numbers(unmasked_derivatives(study, start, masked, opened.share))
        return numbers


def request_for(manifest: Manifest, groups: Sequence[Sequence[MaskedShare]]) -> bytes:
    """The request for the sum of each group's shares. It holds nothing of a polynomial."""
    batches = [
        Batch(
            notes=[each.note for each in shares],
            streams=[
                masked_sum([each.streams[k] for each in shares])
                for k in range(len(manifest.verified))
            ],
        )
        for shares in groups
    ]
    tokens = (each.token for shares in groups for each in shares)
    study = manifest.study
    asked = study.round.to_bytes() if isinstance(study, RoundStudy) else b""
    return Request(batches=batches, round=asked).tagged(study.digest, tokens)

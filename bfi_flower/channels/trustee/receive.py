"""The coordinator's side of trustee mode: the request, and the sums that openings give."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from bfi_flower.channels.channel import Explain, Receiver
from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.trustee.masked_derivatives import unmasked_derivatives
from bfi_flower.channels.trustee.messages import (
    MAX_OPENINGS,
    Batch,
    OpenedBlock,
    OpenedSum,
    Opening,
    Request,
    first_opening_needs,
    note_id,
    read_opening,
)
from bfi_flower.channels.trustee.shares import MaskedShare
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.crypto.masks import masked_sum
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import PrivacyError, TooFewSitesError
from bfi_flower.methods.polynomial.trustee_fit import PATIENTS_SO_FAR, as_numbers, start_in
from bfi_flower.payload.blocks import Block, Key, Share, Sum
from bfi_flower.payload.fields import Numbers, unflatten
from bfi_flower.payload.reasons import why_refused, why_shut
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.text import counted, listing


class Noted(Protocol):
    @property
    def note(self) -> bytes: ...


_Share = TypeVar("_Share", bound=Noted)


class OpeningsReceiver(Receiver, Generic[_Share]):
    """The sites' shares and the trustee's openings, in whichever order they come."""

    def __init__(self, roster: Roster, manifest: Manifest, key: CoordinatorKey) -> None:
        super().__init__(roster, manifest, key)
        self.shares: dict[str, dict[str, _Share]] = {}  # by site, and by the id of its note
        self._openings: list[Opening[Any]] = []

    @abstractmethod
    def _share_in(self, site: str, body: bytes) -> _Share: ...

    @abstractmethod
    def opening_in(self, sealed: bytes) -> Opening[Any]: ...

    @abstractmethod
    def _request(self, groups: list[list[_Share]]) -> bytes: ...

    @abstractmethod
    def _read(self, opened: OpenedSum[Any], shares: list[_Share]) -> tuple[Share, dict[Key, str]]:
        """The open blocks, and the code of each shut one. Raises LookupError or ValueError."""

    def keep(self, site: str, body: bytes, manifest: Manifest) -> None:
        share = self._share_in(site, body)
        self.shares.setdefault(site, {})[note_id(share.note)] = share

    def check_opening(self, sealed: bytes) -> None:
        self.opening_in(sealed)

    def add_opening(self, sealed: bytes) -> None:
        opening = self.opening_in(sealed)
        if opening in self._openings:
            return
        sites = [site for each in opening.sums for site in each.notes]
        if not sites or len(set(sites)) < len(sites) or self.opened & set(sites):
            raise PrivacyError("it holds a site twice, or one that is in another opening")
        groups = [set(group) for group in self.roster.groups]
        if not all(
            x.notes and any(x.notes.keys() <= group for group in groups) for x in opening.sums
        ):
            raise PrivacyError("its sums are not those of this study and roster")
        self._openings.append(opening)

    @property
    def opened(self) -> set[str]:
        return {site for opening in self._openings for x in opening.sums for site in x.notes}

    @property
    def _refused(self) -> dict[str, str]:
        return {site: code for each in self._openings for site, code in each.refused.items()}

    def request(self, answered: Sequence[str], explain: Explain) -> bytes | None:
        """On the sites that have answered and are in no opening yet, by group."""
        new, refused = (self.shares.keys() & answered) - self.opened, self._refused
        groups = [[site for site in group if site in new] for group in self.roster.groups]
        groups = [x for x in groups if sum(site not in refused for site in x) >= MIN_MASKED_SITES]
        needed = first_opening_needs(self.roster)
        if not self.opened and sum(map(len, groups)) < needed:
            raise TooFewSitesError(
                explain(
                    f"There is no result yet: {counted(len(answered), 'site')} gave a usable "
                    f"answer, and the trustee opens a sum of {needed} or more (min_sites), with 3 "
                    "in each group. Keep these payloads, and combine them with those that come."
                )
            )
        if not groups or len(self._openings) >= MAX_OPENINGS:
            return None
        return self._request([[next(iter(self.shares[x].values())) for x in g] for g in groups])

    def why_not_opened(self, site: str) -> str:
        if code := self._refused.get(site):
            return f"answered, but the sum of its group stays shut, as {why_shut(code)}"
        if self.refusal:
            return f"answered, but the trustee refused: {why_refused(self.refusal)}"
        if len(self._openings) >= MAX_OPENINGS:
            return "answered after the study's last opening"
        return f"answered, but awaits an opening, which takes {MIN_MASKED_SITES} late sites"

    def sums(self, answered: Sequence[str], explain: Explain) -> list[Sum]:
        """In the roster's order, so that the order of the files changes nothing."""
        if self._openings:
            place = {site: k for k, site in enumerate(self.roster.sites)}
            sums = [self._sum(each) for opening in self._openings for each in opening.sums]
            return sorted(sums, key=lambda each: place[each.sites[0]])
        self.request(answered, explain)  # says so, if the sites are too few
        if self.refusal:
            headline = f"The trustee opened nothing: {why_refused(self.refusal)}."
            raise PrivacyError(explain(headline), code=self.refusal)
        raise TooFewSitesError(
            explain(
                "There is no result until the trustee opens the sum. Send it the request that "
                "`combine --request FILE` writes, and combine again with its opening among the "
                "files; or run again when its node is up."
            )
        )

    def _sum(self, opened: OpenedSum[Any]) -> Sum:
        notes = opened.notes
        if lacking := [site for site in notes if notes[site] not in self.shares.get(site, {})]:
            raise PrivacyError(
                f"An opening is for a payload of {listing(lacking)} that is not here. Combine it "
                "with all the payloads that its request was made from."
            )
        shares = [self.shares[site][note] for site, note in notes.items()]
        try:
            found = self._read(opened, shares)
        except (LookupError, ValueError):
            raise PrivacyError(
                "An opening does not fit this study and its payloads, so a site or the trustee "
                "sent something else than its part. Run the study again under a new name."
            ) from None
        return Sum(list(notes), *found)


class TrusteeReceiver(OpeningsReceiver[MaskedShare]):
    def _share_in(self, site: str, body: bytes) -> MaskedShare:
        return MaskedShare.parse(body, self.manifest, site)

    def opening_in(self, sealed: bytes) -> Opening[OpenedBlock]:
        return read_opening(Opening[OpenedBlock], sealed, self.roster, self.key)

    def _request(self, groups: list[list[MaskedShare]]) -> bytes:
        return request_for(self.manifest, groups)

    def _read(
        self, opened: OpenedSum[OpenedBlock], shares: list[MaskedShare]
    ) -> tuple[Share, dict[Key, str]]:
        share, shut = {}, {}
        for block, found in zip(self.manifest.sent, opened.blocks, strict=True):
            if isinstance(found, str):
                shut[block.key] = found
            else:
                share[block.key] = self._numbers(block, found, shares)
        return share, shut

    def _numbers(self, block: Block, opened: OpenedBlock, shares: list[MaskedShare]) -> Numbers:
        manifest = self.manifest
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

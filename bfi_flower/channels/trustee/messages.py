"""Trustee mode's messages: a site's note, the coordinator's request, and the trustee's opening.

Each parser takes bytes from another party, and raises PrivacyError for whatever does not fit.
docs/reference/formats.md has the layouts.
"""

import hashlib
import hmac
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Annotated, Generic, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bfi_flower.crypto.commitments import COMMITMENT_BYTES
from bfi_flower.crypto.envelope import (
    FORMAT,
    FORMATS_READ,
    NOTE,
    OPENING,
    OVERHEAD,
    Header,
    read_header,
    seal,
    unseal,
)
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey
from bfi_flower.crypto.masks import SEED_BYTES
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import PrivacyError
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.rounds import Round

REQUEST = b"BFIFLOWERr"
REQUEST_HEADER = struct.Struct(f">{len(REQUEST)}sH32s")
MAX_OPENINGS = 3
TOKEN_BYTES = TAG_BYTES = 32
_TAG_LABEL = b"bfi-flower/3/request\0"
_NOTE = struct.Struct(f">{SEED_BYTES}s{TOKEN_BYTES}sQ")


def note_length(streams: int) -> int:
    return OVERHEAD + _NOTE.size + COMMITMENT_BYTES * streams


@dataclass(frozen=True)
class Note:
    """From a site to the trustee. The coordinator carries it, and can neither read nor alter it."""

    site: str
    seed: bytes  # of the masks
    token: bytes  # a secret that the site also gave the coordinator
    rows: int
    commitments: Sequence[bytes]  # one for each stream that the trustee can unmask

    def sealed(self, roster: Roster, key: SiteKey) -> bytes:
        body = _NOTE.pack(self.seed, self.token, self.rows) + b"".join(self.commitments)
        return seal(body, Header(roster.study.digest, self.site), key, roster.trustee, NOTE)

    @classmethod
    def opened(cls, note: bytes, roster: Roster, key: TrusteeKey, streams: int) -> Self:
        site = "?"
        try:
            header = read_header(note, NOTE)
            site = header.site
            if header.digest != roster.study.digest:
                raise PrivacyError("it belongs to another study, or to another version of this one")
            if site not in roster.sites:
                raise PrivacyError("that site is not in the roster that the trustee approved")
            body = unseal(note, key, roster.sites[site])
            if len(note) != note_length(streams):
                raise PrivacyError("it has the wrong length")
        except PrivacyError as error:
            raise PrivacyError(
                f"The note of site {site!r} is refused: {error}. Approve the study with its "
                "present roster, or have the coordinator leave that payload out.",
                code="bad_note",
            ) from None
        seed, token, rows = _NOTE.unpack_from(body)
        starts = range(_NOTE.size, len(body), COMMITMENT_BYTES)
        return cls(site, seed, token, rows, [body[i : i + COMMITMENT_BYTES] for i in starts])


def note_id(note: bytes) -> str:
    return hashlib.sha256(note).hexdigest()[:32]


class Message(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, ser_json_bytes="base64", val_json_bytes="base64"
    )


_Read = TypeVar("_Read", bound=Message)


class Batch(Message):
    """The sites of one sum."""

    notes: list[bytes] = Field(min_length=1)
    streams: list[bytes]  # the sums of their masked streams, but for the polynomials


class Request(Message):
    batches: list[Batch] = Field(min_length=1)
    round: bytes = b""  # in a study's own follow-up, the request that the sites answered

    def tagged(self, digest: str, tokens: Iterable[bytes]) -> bytes:
        """The same sites always give the same bytes. `tokens` are those of the notes, in order."""
        header = REQUEST_HEADER.pack(REQUEST, FORMAT, bytes.fromhex(digest))
        message = header + self.model_dump_json(exclude_defaults=True).encode()
        return message + _tag(message, tokens)

    @classmethod
    def verified(
        cls, request: bytes, roster: Roster, key: TrusteeKey, streams: int
    ) -> tuple[Self, list[list[Note]]]:
        """The request and the notes of each batch, if it comes from who opened those payloads."""
        if REQUEST_HEADER.unpack_from(request)[1] != FORMAT:
            raise PrivacyError(
                "This request was made by an earlier release of bfi-flower, whose sums cannot be "
                "verified, so it is not opened. Have all parties upgrade, and run the study again "
                "under a new name.",
                code="old_request",
            )
        message, claimed = request[:-TAG_BYTES], request[-TAG_BYTES:]
        try:
            found = cls.model_validate_json(message[REQUEST_HEADER.size :])
        except ValidationError:
            raise bad_request("it is damaged, or its content is not that of a request") from None
        notes = [[Note.opened(x, roster, key, streams) for x in b.notes] for b in found.batches]
        tokens = (note.token for batch in notes for note in batch)
        if not hmac.compare_digest(claimed, _tag(message, tokens)):
            raise bad_request("it is damaged, or not from the study's coordinator")
        return found, notes


def _tag(message: bytes, tokens: Iterable[bytes]) -> bytes:
    """Only the coordinator and the trustee know the tokens of all sites, and each serves once."""
    return hmac.digest(hashlib.sha256(_TAG_LABEL + b"".join(tokens)).digest(), message, "sha256")


def requested_digest(request: bytes) -> str:
    """The study that a request claims to be of."""
    if len(request) < REQUEST_HEADER.size + TAG_BYTES or not request.startswith(REQUEST):
        raise bad_request("it is not a bfi-flower request, or is damaged")
    _, version, digest = REQUEST_HEADER.unpack_from(request)
    if version not in FORMATS_READ:
        raise bad_request(f"it has format {version}, so is damaged or needs a newer bfi-flower")
    return str(digest.hex())


def requested_round(request: bytes) -> Round | None:
    """The follow-up that a request claims to be of. Its digest must be the one in the header."""
    try:
        found = Request.model_validate_json(request[REQUEST_HEADER.size : -TAG_BYTES]).round
    except ValidationError:
        return None  # `Request.verified` says what is wrong
    asked = Round.parse(found) if found else None
    if asked and asked.digest != requested_digest(request):
        raise bad_request("it is damaged")
    return asked


def bad_request(why: str) -> PrivacyError:
    return PrivacyError(
        f"The request is refused: {why}. Ask the coordinator for a new one.", code="bad_request"
    )


FlatNumbers = dict[str, list[Annotated[float, Field(allow_inf_nan=False)]]]


class OpenedBlock(Message):
    numbers: FlatNumbers  # the block's sums with their noise, and the trustee's part of a fit
    share: bytes = b""  # the masks' share of a polynomial's derivatives


_Block = TypeVar("_Block", bound=Message)  # format 2 opened a block in another way


class OpenedSum(Message, Generic[_Block]):
    """For each block of the study, in order: what is opened, or the code for why it stays shut."""

    notes: dict[str, str]  # by site, the id of its note
    blocks: list[_Block | str]


class Opening(Message, Generic[_Block]):
    sums: list[OpenedSum[_Block]]
    refused: dict[str, str]  # by site, the code for why the sum of its group stays shut

    def sealed(self, roster: Roster, key: TrusteeKey) -> bytes:
        header = Header(roster.study.digest, "")
        return seal(self.model_dump_json().encode(), header, key, roster.coordinator, OPENING)


def first_opening_needs(roster: Roster) -> int:
    """The fewest sites in a study's first opening."""
    return max(MIN_MASKED_SITES, roster.study.min_sites or ceil(len(roster.sites) / 2))


def read_opening(kind: type[_Read], sealed: bytes, roster: Roster, key: CoordinatorKey) -> _Read:
    if read_header(sealed, OPENING).digest != roster.study.digest:
        raise PrivacyError("it belongs to another study, or to another version of this one")
    try:
        return kind.model_validate_json(unseal(sealed, key, roster.trustee))
    except ValidationError:
        raise PrivacyError("its content is not that of an opening") from None

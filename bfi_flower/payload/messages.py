"""Trustee mode's messages: a site's note, the coordinator's request, and the trustee's opening.

Each parser takes bytes from another party, and raises PrivacyError for whatever does not fit.
docs/formats.md has the layouts.
"""

import hashlib
import hmac
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bfi_flower.crypto.envelope import NOTE, OPENING, OVERHEAD, Header, read_header, seal, unseal
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey
from bfi_flower.crypto.masks import SEED_BYTES
from bfi_flower.crypto.roster import Roster
from bfi_flower.crypto.tags import TAG_BYTES, tag
from bfi_flower.errors import PrivacyError

REQUEST = b"BFIFLOWERr"
_REQUEST_FORMAT = 1
_REQUEST_HEADER = struct.Struct(f">{len(REQUEST)}sH32s")
_NOTE = struct.Struct(f">{SEED_BYTES}sQ")
NOTE_BYTES = OVERHEAD + _NOTE.size


@dataclass(frozen=True)
class Note:
    site: str
    seed: bytes
    rows: int

    def sealed(self, roster: Roster, key: SiteKey) -> bytes:
        header = Header(roster.study.digest, self.site)
        return seal(_NOTE.pack(self.seed, self.rows), header, key, roster.trustee, NOTE)

    @classmethod
    def opened(cls, note: bytes, roster: Roster, key: TrusteeKey) -> Self:
        site = "?"
        try:
            header = read_header(note, NOTE)
            site = header.site
            if header.digest != roster.study.digest:
                raise PrivacyError("it belongs to another study, or to another version of this one")
            if site not in roster.sites:
                raise PrivacyError("that site is not in the roster that the trustee approved")
            body = unseal(note, key, roster.sites[site])
            if len(body) != _NOTE.size:
                raise PrivacyError("it has the wrong length")
        except PrivacyError as error:
            raise PrivacyError(
                f"The note of site {site!r} is refused: {error}. Approve the study with its "
                "present roster, or have the coordinator leave that payload out.",
                code="bad_note",
            ) from None
        return cls(site, *_NOTE.unpack(body))


def note_id(note: bytes) -> str:
    return hashlib.sha256(note).hexdigest()[:32]


class _Message(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, ser_json_bytes="base64", val_json_bytes="base64"
    )


class Batch(_Message):
    """The sites of one sum."""

    notes: list[bytes] = Field(min_length=1)
    tally: bytes  # the sum of their masked counts


class Request(_Message):
    batches: list[Batch] = Field(min_length=1)

    def tagged(self, roster: Roster, key: CoordinatorKey) -> bytes:
        """The same sites always give the same bytes."""
        header = _REQUEST_HEADER.pack(REQUEST, _REQUEST_FORMAT, bytes.fromhex(roster.study.digest))
        message = header + self.model_dump_json().encode()
        return message + tag(message, key, roster.trustee)

    @classmethod
    def verified(cls, request: bytes, roster: Roster, key: TrusteeKey) -> Self:
        message, claimed = request[:-TAG_BYTES], request[-TAG_BYTES:]
        if not hmac.compare_digest(claimed, tag(message, key, roster.coordinator)):
            raise bad_request("it is damaged, or not from the study's coordinator")
        try:
            return cls.model_validate_json(message[_REQUEST_HEADER.size :])
        except ValidationError:
            raise bad_request("its content is not that of a request") from None


def requested_digest(request: bytes) -> str:
    """The study that a request claims to be of."""
    if len(request) < _REQUEST_HEADER.size + TAG_BYTES or not request.startswith(REQUEST):
        raise bad_request("it is not a bfi-flower request, or is damaged")
    _, version, digest = _REQUEST_HEADER.unpack_from(request)
    if version != _REQUEST_FORMAT:
        raise bad_request(f"it has format {version}, so is damaged or needs a newer bfi-flower")
    return str(digest.hex())


def bad_request(why: str) -> PrivacyError:
    return PrivacyError(
        f"The request is refused: {why}. Ask the coordinator for a new one.", code="bad_request"
    )


class OpenedBlock(_Message):
    masks: bytes  # their sum over the sites
    tables: dict[str, list[Annotated[float, Field(allow_inf_nan=False)]]]  # with cells merged


class OpenedSum(_Message):
    """For each block of the study, in order: what opens it, or the code for why it stays shut."""

    notes: dict[str, str]  # by site, the id of its note
    blocks: list[OpenedBlock | str]


class Opening(_Message):
    sums: list[OpenedSum]
    refused: dict[str, str]  # by site, the code for why the sum of its group stays shut

    @property
    def sites(self) -> Iterable[str]:
        return (site for each in self.sums for site in each.notes)

    def sealed(self, roster: Roster, key: TrusteeKey) -> bytes:
        header = Header(roster.study.digest, "")
        return seal(self.model_dump_json().encode(), header, key, roster.coordinator, OPENING)

    @classmethod
    def opened(cls, opening: bytes, roster: Roster, key: CoordinatorKey) -> Self:
        if read_header(opening, OPENING).digest != roster.study.digest:
            raise PrivacyError("it belongs to another study, or to another version of this one")
        try:
            return cls.model_validate_json(unseal(opening, key, roster.trustee))
        except ValidationError:
            raise PrivacyError("its content is not that of an opening") from None

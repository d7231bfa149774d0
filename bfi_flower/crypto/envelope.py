"""A body, signed by its sender and sealed to its recipient (docs/reference/formats.md).

HPKE (RFC 9180) with ML-KEM-768 + X25519. The clear header is bound twice: as HPKE's `info`, and
under the Ed25519 signature inside. It begins with the kind of message, so none passes for another.
"""

import struct
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hpke

from bfi_flower.crypto.keys import (
    Opener,
    Recipient,
    SiteKey,
    SitePublicKey,
    TrusteeKey,
    TrusteePublicKey,
)
from bfi_flower.errors import PrivacyError
from bfi_flower.limits import MAX_PAYLOAD_BYTES, MAX_SITE_NAME_BYTES

FORMAT = 3  # of the messages that are written
FORMATS_READ = (1, FORMAT)  # the releases of formats 1 and 2 both wrote a 1
MAGIC = b"BFIFLOWER\0"  # a payload, from a site to the coordinator
NOTE = b"BFIFLOWERn"  # from a site to the trustee
OPENING = b"BFIFLOWERo"  # from the trustee to the coordinator
_NAMES = {MAGIC: "payload", NOTE: "note", OPENING: "opening"}
_HEADER = struct.Struct(f">{len(MAGIC)}sH32s{MAX_SITE_NAME_BYTES + 1}p")
_SUITE = hpke.Suite(hpke.KEM.MLKEM768_X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_SEAL_LABEL = b"bfi-flower/1/seal\0"
_SIGN_LABEL = b"bfi-flower/1/sign\0"
_SIGNATURE_BYTES = 64
OVERHEAD = _HEADER.size + 1136 + _SIGNATURE_BYTES


@dataclass(frozen=True)
class Header:
    """The clear start of a message: its study's digest, its sender and its format.

    Nothing in it is proven until `unseal` succeeds.
    """

    digest: str
    site: str
    format: int = field(default=FORMAT, compare=False)


def seal(
    body: bytes,
    header: Header,
    key: SiteKey | TrusteeKey,
    recipient: Recipient,
    kind: bytes = MAGIC,
) -> bytes:
    clear = _HEADER.pack(kind, header.format, bytes.fromhex(header.digest), header.site.encode())
    signature = key.signing.sign(_signed_label(key.public) + clear + body)
    try:
        return clear + _SUITE.encrypt(signature + body, recipient.hybrid, info=_SEAL_LABEL + clear)
    except ValueError:
        role = recipient.KIND[0]
        raise PrivacyError(f"The {role}'s key is not valid. Ask for a new one.") from None


def _signed_label(signer: SitePublicKey | TrusteePublicKey) -> bytes:
    """Return the prefix of what is signed, which holds the keys that the signer's key replaced.

    A roster that leaves those earlier keys out then fails to verify the signature.
    """
    return b"".join(signer.earlier) + _SIGN_LABEL


def read_header(payload: bytes, kind: bytes = MAGIC) -> Header:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PrivacyError(f"it is over the limit of {MAX_PAYLOAD_BYTES // 2**20} MiB")
    if len(payload) < _HEADER.size or not payload.startswith(kind):
        raise PrivacyError(f"it is not a bfi-flower {_NAMES[kind]}, or is damaged")
    _, version, digest, site = _HEADER.unpack_from(payload)
    if version not in FORMATS_READ:
        raise PrivacyError(f"it has format {version}, so is damaged or needs a newer bfi-flower")
    return Header(digest.hex(), site.decode(errors="replace"), version)


def unseal(payload: bytes, key: Opener, signer: SitePublicKey | TrusteePublicKey) -> bytes:
    clear = payload[: _HEADER.size]
    try:
        inside = _SUITE.decrypt(payload[_HEADER.size :], key.hybrid, info=_SEAL_LABEL + clear)
    except (InvalidTag, ValueError):
        raise PrivacyError("it does not decrypt: it is damaged, or sealed to another key") from None
    signature, body = inside[:_SIGNATURE_BYTES], inside[_SIGNATURE_BYTES:]
    try:
        signer.verifying.verify(signature, _signed_label(signer) + clear + body)
    except (InvalidSignature, ValueError):
        whose = "the trustee's key in the study"
        if isinstance(signer, SitePublicKey):
            whose = "this site's key in the roster"
        raise PrivacyError(f"its signature is not by {whose}") from None
    return body

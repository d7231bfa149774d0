"""Proof, for the trustee alone, that a request is the coordinator's and has not been changed."""

import hmac

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bfi_flower.crypto.keys import Opener, Recipient
from bfi_flower.errors import PrivacyError

TAG_BYTES = 32
_LABEL = b"bfi-flower/1/request\0"


def tag(message: bytes, key: Opener, other: Recipient) -> bytes:
    """Both parties get the same tag, from the secret that their X25519 keys agree on."""
    try:
        secret = key.agreeing.exchange(other.agreeing)
    except ValueError:
        role = other.KIND[0]
        raise PrivacyError(f"The {role}'s key is not valid. Ask for a new one.") from None
    return hmac.digest(HKDF(SHA256(), 32, None, _LABEL).derive(secret), message, "sha256")

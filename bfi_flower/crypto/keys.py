"""Key pairs and their one-line files (docs/formats.md)."""

import base64
import hashlib
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Self

from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric import ed25519, mlkem, x25519

from bfi_flower.errors import DataError, PrivacyError
from bfi_flower.files import StrPath, read_text, write_atomic

FORMAT = 1
_LINE = re.compile(
    r"bfi-flower-(coordinator|site|trustee)-(public|SECRET)-([0-9]{1,4}):([A-Za-z0-9_-]+)"
)


@dataclass(frozen=True, repr=False)
class _Key:
    raw: bytes
    KIND: ClassVar[tuple[str, str]]
    SIZE: ClassVar[int]

    def line(self) -> str:
        text = base64.urlsafe_b64encode(self.raw + _checksum(self.raw)).decode().rstrip("=")
        return f"bfi-flower-{'-'.join(self.KIND)}-{FORMAT}:{text}"

    @classmethod
    def parse(cls, line: str, where: str) -> Self:
        """Errors never quote the line, which may be secret."""
        wanted = f"a {cls.KIND[0]}'s {cls.KIND[1].lower()} key"
        suffix = ".pub" if cls.KIND[1] == "public" else ".key"
        fix = f"Use the {suffix} file that `bfi-flower keygen {cls.KIND[0]}` wrote, whole."
        match = _LINE.fullmatch(line.strip())
        if not match:
            raise DataError(f"{where} is not {wanted}. {fix}", code="keys")
        if match.group(1, 2) != cls.KIND:
            found = f"a {match[1]}'s {match[2].lower()} key"
            raise DataError(f"{where} is {found}, not {wanted}. {fix}", code="keys")
        if int(match[3]) != FORMAT:
            raise DataError(f"{where} has key format {match[3]}. Upgrade bfi-flower.", code="keys")
        data = base64.urlsafe_b64decode(match[4] + "==") if len(match[4]) % 4 != 1 else b""
        raw, checksum = data[: cls.SIZE], data[cls.SIZE :]
        if checksum != _checksum(raw):
            raise DataError(f"{where} is cut short or mistyped. {fix}", code="keys")
        return cls(raw)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        return cls.parse(read_text(path, 2**20), str(path))

    @classmethod
    def generate(cls) -> Self:
        return cls(os.urandom(cls.SIZE))


def _checksum(raw: bytes) -> bytes:
    return hashlib.sha256(raw).digest()[:4]


class _PublicKey(_Key):
    @property
    def fingerprint(self) -> str:
        """Short enough to compare over the telephone."""
        return hashlib.sha256(self.raw).digest()[:16].hex(" ", 2)


class Recipient(_PublicKey):
    """A public key that can be sealed to. It begins with ML-KEM-768 and X25519."""

    @cached_property
    def agreeing(self) -> x25519.X25519PublicKey:
        return x25519.X25519PublicKey.from_public_bytes(self.raw[1184 : 1184 + 32])

    @cached_property
    def hybrid(self) -> hpke.MLKEM768X25519PublicKey:
        try:
            lattice = mlkem.MLKEM768PublicKey.from_public_bytes(self.raw[:1184])
            return hpke.MLKEM768X25519PublicKey(lattice, self.agreeing)
        except ValueError:
            raise PrivacyError(f"The {self.KIND[0]}'s key is not valid. Make a new one.") from None


class Opener(_Key):
    """The secret key of a `Recipient`."""

    @cached_property
    def _lattice(self) -> mlkem.MLKEM768PrivateKey:
        return mlkem.MLKEM768PrivateKey.from_seed_bytes(self.raw[:64])

    @cached_property
    def agreeing(self) -> x25519.X25519PrivateKey:
        return x25519.X25519PrivateKey.from_private_bytes(self.raw[64:96])

    @cached_property
    def hybrid(self) -> hpke.MLKEM768X25519PrivateKey:
        return hpke.MLKEM768X25519PrivateKey(self._lattice, self.agreeing)

    @property
    def _recipient(self) -> bytes:
        halves = self._lattice.public_key(), self.agreeing.public_key()
        return b"".join(half.public_bytes_raw() for half in halves)


class CoordinatorPublicKey(Recipient):
    KIND, SIZE = ("coordinator", "public"), 1184 + 32


class CoordinatorKey(Opener):
    KIND, SIZE = ("coordinator", "SECRET"), 64 + 32

    @cached_property
    def public(self) -> CoordinatorPublicKey:
        return CoordinatorPublicKey(self._recipient)


class TrusteePublicKey(Recipient):
    KIND, SIZE = ("trustee", "public"), 1184 + 32 + 32

    @property
    def verifying(self) -> ed25519.Ed25519PublicKey:
        return ed25519.Ed25519PublicKey.from_public_bytes(self.raw[-32:])


class TrusteeKey(Opener):
    KIND, SIZE = ("trustee", "SECRET"), 64 + 32 + 32

    @cached_property
    def signing(self) -> ed25519.Ed25519PrivateKey:
        return ed25519.Ed25519PrivateKey.from_private_bytes(self.raw[-32:])

    @cached_property
    def public(self) -> TrusteePublicKey:
        return TrusteePublicKey(self._recipient + self.signing.public_key().public_bytes_raw())


class SitePublicKey(_PublicKey):
    KIND, SIZE = ("site", "public"), 32 + 32

    @property
    def verifying(self) -> ed25519.Ed25519PublicKey:
        return ed25519.Ed25519PublicKey.from_public_bytes(self.raw[:32])

    @cached_property
    def masking(self) -> x25519.X25519PublicKey:
        return x25519.X25519PublicKey.from_public_bytes(self.raw[32:])


class SiteKey(_Key):
    KIND, SIZE = ("site", "SECRET"), 32 + 32

    @cached_property
    def signing(self) -> ed25519.Ed25519PrivateKey:
        return ed25519.Ed25519PrivateKey.from_private_bytes(self.raw[:32])

    @cached_property
    def masking(self) -> x25519.X25519PrivateKey:
        return x25519.X25519PrivateKey.from_private_bytes(self.raw[32:])

    @cached_property
    def public(self) -> SitePublicKey:
        halves = self.signing.public_key(), self.masking.public_key()
        return SitePublicKey(b"".join(half.public_bytes_raw() for half in halves))


def write_pair(key: CoordinatorKey | SiteKey | TrusteeKey, name: StrPath) -> tuple[Path, Path]:
    secret, public = Path(f"{name}.key"), Path(f"{name}.pub")
    for path in (secret, public):
        if os.path.lexists(path):
            raise DataError(f"{path} exists, and a key is never overwritten. Pick another --out.")
    write_atomic(secret, key.line() + "\n", private=True, overwrite=False)
    write_atomic(public, key.public.line() + "\n", overwrite=False)
    return secret, public

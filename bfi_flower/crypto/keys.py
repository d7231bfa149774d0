"""Key pairs and their one-line files (docs/reference/formats.md).

A site's or trustee's key that was rotated carries the keys that it replaced. A ledger knows a party
by the `first` of them, so a rotation changes nothing in what the ledger allows.
"""

import base64
import hashlib
import os
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import ClassVar, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric import ed25519, mlkem, x25519

from bfi_flower.errors import DataError, PrivacyError
from bfi_flower.files import StrPath, read_text, write_atomic

FORMAT, _ROTATED_FORMAT = 1, 2
_SUCCESSION_LABEL = b"bfi-flower/2/succession\0"
_SIGNATURE_BYTES = 64
_LINE = re.compile(
    r"bfi-flower-(coordinator|site|trustee)-(public|SECRET)-([0-9]{1,4}):([A-Za-z0-9_.-]+)"
)


@dataclass(frozen=True, repr=False)
class _Key:
    raw: bytes
    # The keys that this one replaced, newest first. In a public key each is followed by its
    # signature on the key that replaced it.
    earlier: tuple[bytes, ...] = ()
    KIND: ClassVar[tuple[str, str]]
    SIZE: ClassVar[int]

    def __reduce__(self) -> tuple[type[Self], tuple[bytes, tuple[bytes, ...]]]:
        """A simulation's workers get a key without its cached objects, which cannot be pickled."""
        return type(self), (self.raw, self.earlier)

    @property
    def history(self) -> list[Self]:
        """This key and then each key that it replaced, each with only the keys before it."""
        former = [
            type(self)(part[: self.SIZE], self.earlier[k:])
            for k, part in enumerate(self.earlier, 1)
        ]
        return [self, *former]

    @property
    def first(self) -> Self:
        """The key with which its owner began. It stays the same through every rotation."""
        return self.history[-1]

    def line(self) -> str:
        version = _ROTATED_FORMAT if self.earlier else FORMAT
        text = ".".join(map(_encoded, (self.raw, *self.earlier)))
        return f"bfi-flower-{'-'.join(self.KIND)}-{version}:{text}"

    @classmethod
    def parse(cls, line: str, where: str) -> Self:
        """Read a key from its line. Errors never quote the line, which may be secret."""
        wanted = f"a {cls.KIND[0]}'s {cls.KIND[1].lower()} key"
        suffix = ".pub" if cls.KIND[1] == "public" else ".key"
        fix = f"Use the {suffix} file that `bfi-flower keygen {cls.KIND[0]}` wrote, whole."
        match = _LINE.fullmatch(line.strip())
        if not match:
            raise DataError(f"{where} is not {wanted}. {fix}", code="keys")
        if match.group(1, 2) != cls.KIND:
            found = f"a {match[1]}'s {match[2].lower()} key"
            raise DataError(f"{where} is {found}, not {wanted}. {fix}", code="keys")
        if int(match[3]) not in (FORMAT, _ROTATED_FORMAT):
            raise DataError(f"{where} has key format {match[3]}. Upgrade bfi-flower.", code="keys")
        raw, *earlier = map(_decoded, match[4].split("."))
        key = cls(raw, tuple(earlier))
        rotated = int(match[3]) == _ROTATED_FORMAT
        if len(raw) != cls.SIZE or rotated != bool(earlier) or not key._follows_earlier_keys():
            raise DataError(f"{where} is cut short or mistyped. {fix}", code="keys")
        return key

    def _follows_earlier_keys(self) -> bool:
        """Whether `earlier` is valid. Here it must be empty, as only signing keys rotate."""
        return not self.earlier

    @classmethod
    def load(cls, path: StrPath) -> Self:
        return cls.parse(read_text(path, 2**20), str(path))

    @classmethod
    def generate(cls) -> Self:
        return cls(os.urandom(cls.SIZE))


def _checksum(raw: bytes) -> bytes:
    return hashlib.sha256(raw).digest()[:4]


def _encoded(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw + _checksum(raw)).decode().rstrip("=")


def _decoded(text: str) -> bytes:
    """Decode one part of a key's line. Return empty bytes if its checksum is wrong."""
    data = base64.urlsafe_b64decode(text + "==") if len(text) % 4 != 1 else b""
    return data[:-4] if data[-4:] == _checksum(data[:-4]) else b""


class _PublicKey(_Key):
    @property
    def fingerprint(self) -> str:
        """A hash of the key that is short enough to compare over the telephone."""
        return hashlib.sha256(self.raw).digest()[:16].hex(" ", 2)


class _Verifier(_PublicKey):
    """The public key of a party that signs."""

    @property
    def verifying(self) -> ed25519.Ed25519PublicKey:
        raise NotImplementedError

    def _follows_earlier_keys(self) -> bool:
        if any(len(part) != self.SIZE + _SIGNATURE_BYTES for part in self.earlier):
            return False
        try:
            for (new, old), part in zip(pairwise(self.history), self.earlier, strict=True):
                old.verifying.verify(part[self.SIZE :], _SUCCESSION_LABEL + new.raw)
        except (InvalidSignature, ValueError):
            return False
        return True


class _Signer(_Key):
    """The secret key of a `_Verifier`."""

    @cached_property
    def signing(self) -> ed25519.Ed25519PrivateKey:
        raise NotImplementedError

    @property
    def _public_raw(self) -> bytes:
        raise NotImplementedError

    def rotated(self) -> Self:
        """A new key that replaces this one."""
        return type(self)(os.urandom(self.SIZE), (self.raw, *self.earlier))

    @property
    def _successions(self) -> tuple[bytes, ...]:
        return tuple(
            old._public_raw + old.signing.sign(_SUCCESSION_LABEL + new._public_raw)
            for new, old in pairwise(self.history)
        )

    def _follows_earlier_keys(self) -> bool:
        return all(len(part) == self.SIZE for part in self.earlier)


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


class TrusteePublicKey(Recipient, _Verifier):
    KIND, SIZE = ("trustee", "public"), 1184 + 32 + 32

    @property
    def verifying(self) -> ed25519.Ed25519PublicKey:
        return ed25519.Ed25519PublicKey.from_public_bytes(self.raw[-32:])


class TrusteeKey(Opener, _Signer):
    KIND, SIZE = ("trustee", "SECRET"), 64 + 32 + 32

    @cached_property
    def signing(self) -> ed25519.Ed25519PrivateKey:
        return ed25519.Ed25519PrivateKey.from_private_bytes(self.raw[-32:])

    @property
    def _public_raw(self) -> bytes:
        return self._recipient + self.signing.public_key().public_bytes_raw()

    @cached_property
    def public(self) -> TrusteePublicKey:
        return TrusteePublicKey(self._public_raw, self._successions)


class SitePublicKey(_Verifier):
    KIND, SIZE = ("site", "public"), 32 + 32

    @property
    def verifying(self) -> ed25519.Ed25519PublicKey:
        return ed25519.Ed25519PublicKey.from_public_bytes(self.raw[:32])

    @cached_property
    def masking(self) -> x25519.X25519PublicKey:
        return x25519.X25519PublicKey.from_public_bytes(self.raw[32:])


class SiteKey(_Signer):
    KIND, SIZE = ("site", "SECRET"), 32 + 32

    @cached_property
    def signing(self) -> ed25519.Ed25519PrivateKey:
        return ed25519.Ed25519PrivateKey.from_private_bytes(self.raw[:32])

    @cached_property
    def masking(self) -> x25519.X25519PrivateKey:
        return x25519.X25519PrivateKey.from_private_bytes(self.raw[32:])

    @property
    def _public_raw(self) -> bytes:
        halves = self.signing.public_key(), self.masking.public_key()
        return b"".join(half.public_bytes_raw() for half in halves)

    @cached_property
    def public(self) -> SitePublicKey:
        return SitePublicKey(self._public_raw, self._successions)


def write_pair(key: CoordinatorKey | SiteKey | TrusteeKey, name: StrPath) -> tuple[Path, Path]:
    secret, public = Path(f"{name}.key"), Path(f"{name}.pub")
    for path in (secret, public):
        if os.path.lexists(path):
            role = key.KIND[0]
            fix = "Pick another --out."
            if isinstance(key, _Signer):
                fix = f"To replace it and keep the ledger, run `bfi-flower {role} rotate`."
            raise DataError(f"{path} exists, and a key is never overwritten. {fix}")
    write_atomic(secret, key.line() + "\n", private=True, overwrite=False)
    write_atomic(public, key.public.line() + "\n", overwrite=False)
    return secret, public

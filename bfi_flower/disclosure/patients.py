"""Which patients a release rests on, as keyed hashes of their ids."""

import hashlib
import hmac
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from bfi_flower.crypto.keys import SiteKey
from bfi_flower.disclosure.sketch import BUCKETS, Hashes, buckets, hashed, packed, stir, unpacked
from bfi_flower.models.linalg import Array, Index

_LABEL = b"bfi-flower/1/patient-id\0"


class HashedIds(NamedTuple):
    scheme: str  # equal where the key and the id column are, so that hashes can be compared
    of_rows: Hashes


def hash_ids(ids: Iterable[str], column: str, key: SiteKey) -> HashedIds:
    """Without the site's private key, nobody can test whether an id is among them."""
    secret = hmac.digest(key.raw, _LABEL + column.encode(errors="replace"), "sha256")
    digests = b"".join(
        hashlib.blake2b(each.encode(errors="replace"), key=secret, digest_size=8).digest()
        for each in ids
    )
    scheme = hashlib.sha256(secret).hexdigest()[:16]
    return HashedIds(scheme, np.frombuffer(digests, "<u8").astype(np.uint64))


@dataclass(frozen=True, eq=False)
class Patients:
    scheme: str
    ids: Hashes  # sorted, each once
    checksums: dict[str, Index]  # by column: of who has which value, in buckets of patients

    @classmethod
    def of(cls, ids: HashedIds, columns: Iterable[tuple[str, Array]]) -> Self:
        bucket, checksums = buckets(ids.of_rows), {}
        for name, x in columns:
            marks = stir(hashed(x) + ids.of_rows) >> np.uint64(40)
            checksums[name] = np.bincount(bucket, marks, BUCKETS).astype(np.int64) % 2**24
        return cls(ids.scheme, np.unique(ids.of_rows), checksums)

    def in_common(self, other: "Patients") -> int:
        return len(np.intersect1d(self.ids, other.ids, assume_unique=True))

    def changed(self, other: "Patients", column: str) -> int:
        """How many of the same patients have another value. Two in one bucket count once."""
        return int(np.count_nonzero(self.checksums[column] != other.checksums[column]))

    def to_json(self) -> dict[str, Any]:
        checksums = {name: packed(sums) for name, sums in self.checksums.items()}
        return {"scheme": self.scheme, "ids": packed(self.ids, "<u8"), "checksums": checksums}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        checksums = {name: unpacked(text) for name, text in stored["checksums"].items()}
        return cls(stored["scheme"], unpacked(stored["ids"], "<u8"), checksums)

"""Which patients a release rests on, in a summary whose size does not grow with their number.

Each id is hashed with a secret of the site, and falls into one of 1,024 buckets. A bucket keeps
how many ids it has, and their checksum. Two sets that are near differ in just a few buckets.
"""

import hashlib
import hmac
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from bfi_flower.crypto.keys import SiteKey
from bfi_flower.disclosure.sketch import (
    BUCKETS,
    Hashes,
    buckets,
    gap,
    hashed,
    histogram,
    packed,
    stir,
    unpacked,
)
from bfi_flower.models.by_patient import distinct_integers
from bfi_flower.models.linalg import Array, Index

_LABEL = b"bfi-flower/1/patient-id\0"
_MODULUS = 2**24
_ORDER = "\0the order of the rows"  # in the place of an id column


class HashedIds(NamedTuple):
    scheme: str  # equal where the key and the id column are, so that hashes can be compared
    of_rows: Hashes

    def take(self, rows: np.ndarray | slice) -> "HashedIds":
        return HashedIds(self.scheme, self.of_rows[rows])


def hash_ids(ids: Iterable[str], column: str, key: SiteKey) -> HashedIds:
    """Without the site's private key, nobody can test whether an id is among them."""
    secret = hmac.digest(key.raw, _LABEL + column.encode(errors="replace"), "sha256")
    keyed, digests = hashlib.blake2b(key=secret, digest_size=8), bytearray()
    for each in ids:
        state = keyed.copy()
        state.update(each.encode(errors="replace"))
        digests += state.digest()
    scheme = hashlib.sha256(secret).hexdigest()[:16]
    return HashedIds(scheme, np.frombuffer(digests, "<u8").astype(np.uint64))


def hash_places(places: Index, key: SiteKey) -> HashedIds:
    """Stand-ins for ids, from the rows' places. They hold while the export keeps its order."""
    start = hash_ids([""], _ORDER, key)
    return HashedIds(start.scheme, stir(np.add(start.of_rows, places.astype(np.uint64))))


@dataclass(frozen=True, eq=False)
class Patients:
    scheme: str
    counts: Index  # by bucket
    sums: Index  # by bucket, a checksum of its ids
    checksums: dict[str, Index]  # by column and bucket, a checksum of who has which value

    @classmethod
    def of(cls, ids: HashedIds, columns: Iterable[tuple[str, Array]]) -> Self:
        bucket = buckets(ids.of_rows)
        checksums = {
            name: _checksums(bucket, stir(hashed(x) + ids.of_rows) >> np.uint64(40))
            for name, x in columns
        }
        return cls(ids.scheme, *_bucketed(distinct_integers(ids.of_rows)), checksums)

    def apart(self, other: "Patients") -> int:
        """The patients removed or added, whichever is more.

        It is never too high. It is too low only where both kinds crowd into the same buckets.
        """
        swapped = (self.counts == other.counts) & (self.sums != other.sums)
        return gap(self.counts, other.counts) + int(swapped.sum())

    def mostly_others(self, other: "Patients") -> bool:
        """Whether about half of the larger set, or more, is not in the smaller one."""
        change = self.counts - other.counts
        in_one_only = change.var() * BUCKETS  # an estimate, however many they are
        apart = max(self.apart(other), (in_one_only + abs(change.sum())) / 2)
        return bool(2 * apart > max(self.counts.sum(), other.counts.sum()))

    def differing(self, other: "Patients") -> frozenset[str]:
        """A name for each patient who is in one set only, the same whichever sets are compared."""
        change = (self.sums - other.sums) % _MODULUS
        found = np.flatnonzero(change | (self.counts - other.counts))
        return frozenset(f"{k}:{min(change[k], _MODULUS - change[k])}" for k in found)

    def changed(self, other: "Patients", column: str) -> int:
        """How many of the same patients have another value. Two in one bucket count once."""
        return int(np.count_nonzero(self.checksums[column] != other.checksums[column]))

    def to_json(self) -> dict[str, Any]:
        return {
            "scheme": self.scheme,
            "counts": packed(self.counts),
            "sums": packed(self.sums),
            "checksums": {name: packed(sums) for name, sums in self.checksums.items()},
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        checksums = {name: unpacked(text) for name, text in stored["checksums"].items()}
        if "ids" in stored:  # format 2 kept each hash
            return cls(stored["scheme"], *_bucketed(unpacked(stored["ids"], "<u8")), checksums)
        counts, sums = unpacked(stored["counts"]), unpacked(stored["sums"])
        return cls(stored["scheme"], counts, sums, checksums)


def _bucketed(ids: Hashes) -> tuple[Index, Index]:
    return histogram(ids), _checksums(buckets(ids), ids % np.uint64(_MODULUS))


def _checksums(bucket: Index, marks: Hashes) -> Index:
    return np.bincount(bucket, marks, BUCKETS).astype(np.int64) % _MODULUS

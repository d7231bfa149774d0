"""How many rows two releases differ by, told without patient ids and without keeping the rows.

Each column, and the whole row, is hashed into a histogram of 1,024 counts. Two histograms differ
by no more than the rows do, so an error refuses a release that could have been allowed.
"""

import base64
import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bfi_flower.models.linalg import Array

Hashes = NDArray[np.uint64]
_BUCKET_BITS = 10
_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Fingerprint:
    n: int
    exact: str  # equal only for the same rows, in any order
    rows: np.ndarray
    columns: dict[str, np.ndarray]

    @classmethod
    def of(cls, values: Mapping[str, Array]) -> Self:
        """Histograms round to single precision, so that a new export of a number is the same."""
        n = len(next(iter(values.values())))
        exact, rounded, columns = np.zeros(n, np.uint64), np.zeros(n, np.uint64), {}
        for name in sorted(values):
            x = values[name] + 0.0  # -0 becomes 0
            exact ^= x.view(np.uint64)
            _stir(exact)
            with np.errstate(over="ignore"):
                hashes = _stir(x.astype(np.float32).view(np.uint32).astype(np.uint64))
            rounded += hashes
            _stir(rounded)
            columns[name] = _histogram(hashes)
        exact.sort()
        return cls(
            n, hashlib.sha256(exact.astype("<u8").data).hexdigest(), _histogram(rounded), columns
        )

    def rows_apart(self, other: "Fingerprint", few: int) -> int:
        """The rows removed or the rows added, whichever is more. It is exact only below `few`."""
        shared = self.columns.keys() & other.columns.keys()
        gaps = {name: _gap(self.columns[name], other.columns[name]) for name in shared}
        widest = max(gaps.values(), default=abs(self.n - other.n))
        if self.columns.keys() == other.columns.keys():
            widest = max(widest, _gap(self.rows, other.rows))
        # Where one column was rewritten throughout, a many-valued one still shows the same rows.
        telling = (
            gap
            for name, gap in gaps.items()
            if gap < few and np.count_nonzero(self.columns[name]) >= max(3 * few, 30)
        )
        return widest if widest < few else max(telling, default=widest)

    def to_json(self) -> dict[str, Any]:
        columns = {name: _packed(counts) for name, counts in self.columns.items()}
        return {"n": self.n, "exact": self.exact, "rows": _packed(self.rows), "columns": columns}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        columns = {name: _unpacked(text) for name, text in stored["columns"].items()}
        return cls(stored["n"], stored["exact"], _unpacked(stored["rows"]), columns)


def number_for(text: str) -> float:
    """A level's stand-in number, which does not depend on the order of a study's levels."""
    return float(int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:3]))


def _stir(hashes: Hashes) -> Hashes:
    """Spread the bits, in place. Stored ledgers depend on this, and it hides nothing."""
    hashes ^= hashes >> np.uint64(29)
    hashes *= _ODD
    hashes ^= hashes >> np.uint64(32)
    hashes *= _ODD
    return hashes


def _histogram(hashes: Hashes) -> np.ndarray:
    buckets = (hashes >> np.uint64(64 - _BUCKET_BITS)).view(np.int64)
    return np.bincount(buckets, minlength=2**_BUCKET_BITS)


def _gap(a: np.ndarray, b: np.ndarray) -> int:
    return int(max(np.maximum(a - b, 0).sum(), np.maximum(b - a, 0).sum()))


def _packed(counts: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(counts.astype("<u4").tobytes())).decode()


def _unpacked(text: str) -> np.ndarray:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<u4").astype(np.int64)

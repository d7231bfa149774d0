"""What the ledger keeps of a set of rows, so that `overlap` can compare it with a later one."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np

from bfi_flower.disclosure.levels import Levels
from bfi_flower.disclosure.patients import HashedIds, Patients
from bfi_flower.disclosure.recut import Traced
from bfi_flower.disclosure.sketch import BUCKETS, hashed, histogram, packed, stir, unpacked
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.row_sums import map_blocks, row_blocks

_ENDS, _FIRST_FEW = 3, 1000
_WIDTH = 8  # one column is read in blocks as for so many, to leave cache for its hashes


@dataclass(frozen=True)
class Labelled:
    """A column of levels, read as the number that stands for each. It spares a copy."""

    positions: Array
    numbers: Array

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: slice) -> Array:
        return self.numbers.take(self.positions[rows].astype(np.intp))


Readable: TypeAlias = Array | Labelled  # `x[:]` is the whole column


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A format-1 ledger has the first four fields alone."""

    n: int
    exact: str  # equal only for the same rows, in any order
    rows: Index  # a histogram of hashes of whole rows
    columns: dict[str, Index]  # and one for each column, in the order of their names
    ends: dict[str, list[float]] = field(default_factory=dict)  # they show a shift, or new units
    correlations: Array | None = None  # they show values that moved between patients
    patients: Patients | None = None
    values: Mapping[str, Readable] = field(default_factory=dict)  # of today's rows; never stored
    traced: Traced | None = None  # of today's rows, to compare derived columns by
    levels: Levels | None = None

    @classmethod
    def of(
        cls,
        values: Mapping[str, Readable],
        ids: HashedIds | None = None,
        traced: Traced | None = None,
        levels: Levels | None = None,
    ) -> Self:
        values = dict(sorted(values.items()))
        columns = list(values.values())
        n = len(columns[0])
        return cls(
            n,
            _exact(columns, n),
            joint_histogram(columns, n),
            {name: _histogram(x) for name, x in values.items()},
            {name: _ends(x) for name, x in values.items()},
            _correlations(columns, n),
            Patients.of(ids, ((name, x[:]) for name, x in values.items())) if ids else None,
            values,
            traced,
            levels,
        )

    def correlations_of(self, names: list[str]) -> Array | None:
        if self.correlations is None:
            return None
        positions = [list(self.columns).index(name) for name in names]
        return self.correlations[np.ix_(positions, positions)]

    def to_json(self) -> dict[str, Any]:
        assert self.correlations is not None
        return {
            "n": self.n,
            "exact": self.exact,
            "rows": packed(self.rows),
            "columns": {name: packed(counts) for name, counts in self.columns.items()},
            "ends": self.ends,
            "correlations": packed(self.correlations, "<f8"),
            "patients": self.patients.to_json() if self.patients else None,
            "levels": self.levels.to_json() if self.levels else None,
            **(self.traced.to_json() if self.traced else {}),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        columns = {name: unpacked(text) for name, text in sorted(stored["columns"].items())}
        correlations, patients = stored.get("correlations"), stored.get("patients")
        return cls(
            stored["n"],
            stored["exact"],
            unpacked(stored["rows"]),
            columns,
            stored.get("ends", {}),
            unpacked(correlations, "<f8").reshape(len(columns), -1) if correlations else None,
            Patients.from_json(patients) if patients else None,
            levels=Levels.from_json(stored["levels"]) if stored.get("levels") else None,
        )


def number_for(text: str) -> float:
    """A level's stand-in number, which does not depend on the order of a study's levels."""
    return float(int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:3]))


def joint_histogram(columns: Sequence[Readable], n: int) -> Index:
    def of_block(rows: slice) -> Index:
        hashes = np.zeros(len(range(n)[rows]), np.uint64)
        for x in columns:
            hashes += hashed(x[rows])
            stir(hashes)
        return histogram(hashes)

    return sum(map_blocks(of_block, n, _WIDTH), np.zeros(BUCKETS, np.intp))


def _exact(columns: Sequence[Readable], n: int) -> str:
    hashes = np.zeros(n, np.uint64)

    def fill(rows: slice) -> None:
        for x in columns:
            hashes[rows] ^= (x[rows] + 0.0).view(np.uint64)  # -0 becomes 0
            stir(hashes[rows])

    map_blocks(fill, n, _WIDTH)
    hashes.sort()
    return hashlib.sha256(hashes.astype("<u8", copy=False).data).hexdigest()


def _histogram(x: Readable) -> Index:
    counts = map_blocks(lambda rows: histogram(hashed(x[rows])), len(x), _WIDTH)
    return sum(counts, np.zeros(BUCKETS, np.intp))


def _ends(x: Readable) -> list[float]:
    """The lowest few distinct values and the highest few, in rising order."""

    def outermost(values: Array) -> Array:
        distinct = np.unique(values[np.isfinite(values)])
        return np.append(distinct[:_ENDS], distinct[-_ENDS:])

    def of_block(rows: slice) -> Array:
        """Values between the ends of the first few cannot be ends, and need no sorting."""
        values = x[rows]
        if len(first := outermost(values[:_FIRST_FEW])) == 2 * _ENDS:
            values = values[(values <= first[_ENDS - 1]) | (values >= first[-_ENDS])]
        return outermost(values)

    return outermost(np.concatenate([[], *map_blocks(of_block, len(x), _WIDTH)])).tolist()


@np.errstate(all="ignore")
def _correlations(columns: Sequence[Readable], n: int) -> Array:
    """Zero for a column that is constant, or has a missing value."""
    means = np.array([x[:].sum() / max(n, 1) for x in columns])
    products = np.zeros((len(columns), len(columns)))
    for rows in row_blocks(n, len(columns)):
        centred = np.array([x[rows] for x in columns]) - means[:, None]
        products += centred @ centred.T
    sds = np.sqrt(np.diag(products))
    sds[sds <= 1e-12 * np.sqrt(n) * np.abs(means)] = np.inf
    return np.nan_to_num(products / np.outer(sds, sds), posinf=0, neginf=0)

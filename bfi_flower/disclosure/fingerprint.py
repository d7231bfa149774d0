"""What the ledger keeps of a set of rows, so that `overlap` can compare it with a later one."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from bfi_flower.disclosure.patients import HashedIds, Patients
from bfi_flower.disclosure.sketch import hashed, histogram, packed, stir, unpacked
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.row_sums import row_blocks

_ENDS = 3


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
    values: Mapping[str, Array] = field(default_factory=dict)  # of today's rows; never stored

    @classmethod
    def of(cls, values: Mapping[str, Array], ids: HashedIds | None = None) -> Self:
        values = dict(sorted(values.items()))
        n = len(next(iter(values.values())))
        exact = np.zeros(n, np.uint64)
        for x in values.values():
            exact ^= (x + 0.0).view(np.uint64)  # -0 becomes 0
            stir(exact)
        exact.sort()
        return cls(
            n,
            hashlib.sha256(exact.astype("<u8").data).hexdigest(),
            joint_histogram(values.values(), n),
            {name: histogram(hashed(x)) for name, x in values.items()},
            {name: _ends(x) for name, x in values.items()},
            _correlations(list(values.values()), n),
            Patients.of(ids, values) if ids else None,
            values,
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
        )


def number_for(text: str) -> float:
    """A level's stand-in number, which does not depend on the order of a study's levels."""
    return float(int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:3]))


def joint_histogram(columns: Iterable[Array], n: int) -> Index:
    rows = np.zeros(n, np.uint64)
    for x in columns:
        rows += hashed(x)
        stir(rows)
    return histogram(rows)


def _ends(x: Array) -> list[float]:
    """The lowest few distinct values and the highest few, in rising order."""
    distinct = np.unique(x[np.isfinite(x)])
    return [*distinct[:_ENDS].tolist(), *distinct[-_ENDS:].tolist()]


@np.errstate(all="ignore")
def _correlations(columns: list[Array], n: int) -> Array:
    """Zero for a column that is constant, or has a missing value."""
    means = np.array([x.sum() / max(n, 1) for x in columns])
    products = np.zeros((len(columns), len(columns)))
    for rows in row_blocks(n, len(columns)):
        centred = np.array([x[rows] for x in columns]) - means[:, None]
        products += centred @ centred.T
    sds = np.sqrt(np.diag(products))
    sds[sds <= 1e-12 * np.sqrt(n) * np.abs(means)] = np.inf
    return np.nan_to_num(products / np.outer(sds, sds), posinf=0, neginf=0)

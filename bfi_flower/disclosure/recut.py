"""Whether a derived column is an earlier one but for a few patients, as after a slightly moved cut.

Two studies of the same patients could then be subtracted, whatever the columns are called. So the
ledger keeps a trace of each derived column: the patients fall into 256 buckets, each with a secret
weight, and a bucket holds their weighted sum. A combination of columns that is zero for all but a
few patients is zero in all but a few buckets. Columns are compared where they share a source.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from bfi_flower.disclosure.sketch import Hashes, packed, unpacked
from bfi_flower.models.linalg import Array

_BITS = 8
_BUCKETS = 2**_BITS
_MOST_CODES = 12  # a source with more codes than this is traced as a number
_ROUNDING = 1e-12  # a direction this much weaker than the strongest is taken for none
_NIL = 1e-3  # the share of a combination that may lie outside the few patients


class Values(NamedTuple):
    """One of today's columns."""

    x: Array  # numbers, or positions among the levels
    levels: int = 0
    sources: frozenset[str] = frozenset()  # if it is derived; by the site's names
    is_band: bool = False


class Trace(NamedTuple):
    sums: Array  # by bucket: the weights, and then the weighted sum of the number or of each level
    has_levels: bool
    sources: frozenset[str]
    is_sketched: bool  # whether a trustee's sketches hold each set that it can be compared by

    @classmethod
    def of(cls, column: Values, keys: Hashes) -> Self:
        bucket = (keys >> np.uint64(64 - _BITS)).astype(np.intp)
        weights = 1 + (keys % np.uint64(2**20)) / 2**20
        x = np.nan_to_num(column.x)
        is_binary = not column.levels and bool(np.isin(x, (0, 1)).all())
        levels = 2 if is_binary else column.levels
        if levels:
            sums = np.bincount(x.astype(np.intp) * _BUCKETS + bucket, weights, levels * _BUCKETS)
        else:
            sums = np.bincount(bucket, weights * (x - x.mean()), _BUCKETS)
        table = np.append(np.bincount(bucket, weights, _BUCKETS), sums).reshape(-1, _BUCKETS).T
        return cls(table.astype(float), bool(levels), column.sources, column.is_band or levels == 2)

    def to_json(self) -> dict[str, Any]:
        return {**self._asdict(), "sums": packed(self.sums, "<f8"), "sources": sorted(self.sources)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        sums = unpacked(stored["sums"], "<f8").reshape(_BUCKETS, -1)
        return cls(**{**stored, "sums": sums, "sources": frozenset(stored["sources"])})


class Recut(NamedTuple):
    """A column of today and an earlier one, which together single out a few patients."""

    now: str
    then: str
    patients: int
    is_sketched: bool  # a trustee can judge it in the pool, if the site has ids
    is_trivial: bool  # the rows are so few that any two columns of numbers would do the same


@dataclass(frozen=True)
class Traced:
    """Today's columns of one set of patients. `keys` number the rows, the best way first."""

    keys: Mapping[str, Callable[[], Hashes]]  # by the name of the way: ids, or the export's order
    plain: Mapping[str, Values]  # those that are summed as they stand
    derived: Mapping[str, Values] = field(default_factory=dict)  # those that are summed
    sources: Mapping[str, Values] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """Return the keys that it adds to a ledger's entry: none if nothing is derived."""
        if not self.sources:
            return {}
        way, keys = next(iter(self.keys.items()))
        traces = {name: Trace.of(x, keys()).to_json() for name, x in self.derived.items()}
        return {"derived": {"keys": way, "plain": sorted(self.plain), "traces": traces}}

    def recuts(self, earlier: Mapping[str, Any], most: int) -> Iterator[Recut]:
        """Compare with the stored form of a set of the same patients."""
        stored = earlier.get("derived") or {"plain": earlier["columns"], "traces": {}}
        way = stored.get("keys") or next(iter(self.keys))
        if most < 1 or not (self.derived or stored["traces"]) or way not in self.keys:
            return
        keys = self.keys[way]()
        traces = {name: Trace.from_json(each) for name, each in stored["traces"].items()}
        today = {name: Trace.of(x, keys) for name, x in self.derived.items()}
        for name, now in today.items():
            for old, then in traces.items():
                if now.sources & then.sources:
                    yield from _compared(name, now, {old: then}, most)
            names = sorted(now.sources.intersection(stored["plain"], self.sources))
            yield from _compared(
                name, now, {x: Trace.of(self.sources[x], keys) for x in names}, most
            )
        for old, then in traces.items():
            names = sorted(then.sources.intersection(self.plain))
            found = _compared(old, then, {x: Trace.of(self.plain[x], keys) for x in names}, most)
            yield from (each._replace(now=each.then, then=old) for each in found)


def source_values(positions: Array, numbers: Array) -> Values:
    """Return a source that was read as codes, for which `numbers` stand."""
    if len(numbers) <= _MOST_CODES:
        return Values(positions, len(numbers))
    return Values(numbers[positions.astype(np.intp)])


def _compared(name: str, one: Trace, others: Mapping[str, Trace], most: int) -> Iterator[Recut]:
    if not others:
        return
    traces = [one, *others.values()]
    filled = one.sums[:, 0] > 0
    # Where the export's order has changed the buckets hold other patients, and nothing is found.
    if any(not np.allclose(each.sums[:, 0], one.sums[:, 0]) for each in traces):
        return
    ours, theirs = one.sums[filled], np.hstack([each.sums[filled] for each in traces[1:]])
    both = np.hstack([ours, theirs])
    for group in _isolated(_basis(both), most):
        if all(_rank(np.delete(Z, group, axis=0)) == _rank(Z) for Z in (ours, theirs)):
            rest = np.delete(both / both[:, :1], group, axis=0)
            is_trivial = len(np.unique(rest.round(9), axis=0)) <= _rank(both)
            is_trivial = is_trivial and not all(each.has_levels for each in traces)
            is_sketched = len(others) == 1 and all(each.is_sketched for each in traces)
            yield Recut(name, " and ".join(others), len(group), is_sketched, is_trivial)


def _basis(Z: Array) -> Array:
    """Return orthonormal columns that span those of Z."""
    sizes = np.abs(Z).max(axis=0, initial=0)
    if not sizes.any():
        return Z[:, :0]
    U, strengths, _ = np.linalg.svd(Z[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return U[:, strengths > _ROUNDING * strengths[0]]


def _rank(Z: Array) -> int:
    return _basis(Z).shape[1]


def _isolated(basis: Array, most: int) -> Iterator[list[int]]:
    """Yield groups of up to `most` rows outside which some combination is zero.

    A row alone is such a group if its residual is nil. Leaving a row out shrinks the residuals of
    the others, and the search follows the one that shrinks most. It finds all pairs.
    """
    residuals = np.eye(len(basis)) - basis @ basis.T
    alone = np.diag(residuals) < _NIL
    yield from ([row] for row in np.flatnonzero(alone).tolist())
    for first in np.flatnonzero(~alone & (np.diag(residuals) < 1 + _NIL - 1 / most)).tolist():
        group, M = [first], residuals
        while len(group) < most:
            before, last = np.diag(M), group[-1]
            M = M - np.outer(M[last], M[last]) / M[last, last]
            left = np.where(before > _NIL, np.diag(M) / np.maximum(before, _NIL), np.inf)
            left[group] = np.inf
            yield from ([*group, row] for row in np.flatnonzero(left < _NIL).tolist())
            if not _NIL <= left.min() < np.inf:
                break
            group = [*group, int(left.argmin())]

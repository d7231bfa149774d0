"""Who is at each level of a set of rows, so that a site's ledger can hold `min_cell` too.

Two releases that differ by many patients still give away one who is alone among them at a level,
or alone in having the event. So the ledger keeps a sketch of the patients at each level, of the
kind that a trustee gets (`channels/sketches.py`).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bfi_flower.channels.sketches import PRIME, few_numbers, in_field
from bfi_flower.disclosure.patients import HashedIds
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.row_sums import map_blocks


@dataclass(frozen=True, eq=False)
class Levels:
    """A level is named as "sex = F", by the site's own name for the column."""

    scheme: str  # equal where two sets number their patients in the same way
    sketches: dict[str, Index]

    @classmethod
    def of(cls, keys: HashedIds, levels: Mapping[str, tuple[Array, float]], min_cell: int) -> Self:
        """`levels` gives each level's column, and the value that stands for the level there."""

        def of_block(rows: slice) -> Index:
            numbers = in_field(keys.of_rows[rows])
            powers = np.ones((2 * min_cell, len(numbers)), dtype=np.int64)
            for k in range(1, len(powers)):
                powers[k] = powers[k - 1] * numbers % PRIME
            is_at = np.array([x[rows] == value for x, value in levels.values()], dtype=float)
            return (is_at @ powers.T.astype(float)).astype(np.int64)

        blocks = map_blocks(of_block, len(keys.of_rows), len(levels)) if levels else []
        sums = sum(blocks, np.zeros((len(levels), 2 * min_cell), dtype=np.int64)) % PRIME
        return cls(keys.scheme, dict(zip(levels, sums, strict=True)))

    def few_apart(self, other: "Levels", by_counts: bool) -> Iterator[tuple[str, int]]:
        """Yield each level at which the two sets differ by a few patients, and their number.

        With `by_counts`, one set is taken to hold the other, so the counts alone tell as much.
        """
        for name in sorted(self.sketches.keys() & other.sketches.keys()):
            now, then = self.sketches[name], other.sketches[name]
            length = min(len(now), len(then))
            growth = int(min((now[0] - then[0]) % PRIME, (then[0] - now[0]) % PRIME))
            if growth >= length // 2 or not (now[0] and then[0]):
                continue
            few = self.scheme == other.scheme and few_numbers(now[:length] - then[:length])
            if few and len(few) < now[0] + then[0]:  # disjoint sets add nothing to each other
                yield name, len(few)
            elif by_counts and growth:
                yield name, growth

    def to_json(self) -> dict[str, Any]:
        return {
            "scheme": self.scheme,
            "sketches": {k: x.tolist() for k, x in self.sketches.items()},
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(stored["scheme"], {k: np.array(x) for k, x in stored["sketches"].items()})

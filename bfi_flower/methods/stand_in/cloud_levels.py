"""The levels of a cloud's points, from a site's counts of levels and of pairs of levels."""

from itertools import combinations

import numpy as np

from bfi_flower.models.linalg import Array, Index

_RARE = 0.1  # a level with a smaller share gets points of its own
_MOST_FOR_ONE, _MOST_FOR_ALL = 0.15, 0.5  # the parts of the cloud that rare levels may take
_LONE = 0.05  # a level of one patient needs far fewer points, since they are all the same
_RAKES = 3  # a start is enough: the tilt ends the work


class LevelCounts:
    """`pairs[a][b][j, k]` patients have level j of column a and level k of column b."""

    def __init__(self, together: Array, widths: list[int]) -> None:
        """`together` is Σ dd' over the rows, d the indicators of each column's levels in turn."""
        counts, ends = np.maximum(np.round(together), 0), np.cumsum(widths, dtype=int)
        spans = [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]
        self.pairs = [[counts[a, b] for b in spans] for a in spans]
        self.alone = [np.diag(counts)[span] for span in spans]
        self.shares = [count / count.sum() for count in self.alone]
        self.rare = [
            (column, level)
            for column, shares in enumerate(self.shares)
            for level in np.flatnonzero((shares > 0) & (shares < _RARE))
        ]

    def draw(self, pick: Array, uniform: Array) -> tuple[list[Index], Array]:
        """Each column's levels, and weights that give about the site's counts of pairs.

        `pick` hands some points to each rare level. These take their other levels as that
        level's patients have them. From the site's shares instead, a lone patient with a few
        uncommon traits would get no point at all.
        """
        levels = [_choose(shares, u) for shares, u in zip(self.shares, uniform.T, strict=True)]
        portion = min(_MOST_FOR_ONE, _MOST_FOR_ALL / max(len(self.rare), 1))
        portions = [portion * (_LONE if self.alone[c][k] == 1 else 1) for c, k in self.rare]
        owner = np.searchsorted(np.cumsum(portions), pick, "right")
        given = [[pair[k] / pair[k].sum() for pair in self.pairs[c]] for c, k in self.rare]
        for turn, all_shares in enumerate(given):
            own = owner == turn
            for column, shares in enumerate(all_shares):
                levels[column][own] = _choose(shares, uniform[own, column])

        density = np.full(len(pick), 1.0 - sum(portions))  # relative to independent columns
        for part, all_shares in zip(portions, given, strict=True):
            columns = zip(all_shares, self.shares, levels, strict=True)
            density += part * np.prod([new[k] / usual[k] for new, usual, k in columns], axis=0)
        return levels, self._raked(levels, 1 / density)

    def _raked(self, levels: list[Index], weights: Array) -> Array:
        """Iterative proportional fitting. A pair that no patient has gets no weight."""
        for _ in range(_RAKES):
            for a, b in combinations(range(len(levels)), 2):
                wanted = self.pairs[a][b]
                cell = levels[a] * wanted.shape[1] + levels[b]
                held = np.bincount(cell, weights, wanted.size)
                weights = weights * (wanted.ravel() / np.where(held > 0, held, 1.0))[cell]
        return weights


def _choose(shares: Array, uniform: Array) -> Index:
    return np.minimum(np.searchsorted(np.cumsum(shares), uniform, "right"), len(shares) - 1)

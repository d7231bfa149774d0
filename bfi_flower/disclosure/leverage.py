"""Leverage: how nearly some combination of a table's columns picks out one row.

Row i has h_i = w_i z_i' (Z'WZ)⁺ z_i, the largest share that it holds of any Σ w (z'v)². At 1,
some z'v is zero for all other rows, and Z'WZ v is then a multiple of that row.

Z is given as its parts, which are vectors or matrices side by side, so that it is never copied.
"""

from collections.abc import Sequence

import numpy as np

from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import map_blocks, row_blocks

# A direction this much weaker than the strongest is lost to rounding in what is released, too.
# Z'Z would lose those below 1e-8, which can still be read, so the work is done by QR.
_NOISE = 1e-13
_SAMPLE_ROWS = 20_000
_GROUP_CANDIDATES = 200
_WHOLE = 1 - 1e-7  # a leverage of 1, but for rounding


class Leverage:
    """Of the rows of Z, under weights >= 0. Memory is that of one block of rows."""

    def __init__(self, parts: Sequence[Matrix], weights: Array | None = None) -> None:
        self._parts = [np.asarray(part)[:, None] if part.ndim == 1 else part for part in parts]
        self._weights = weights
        self._n = len(parts[0])
        self._exact: Array | None = None  # the whitening of all rows, once `of_rows` has needed it
        self._width = sum(part.shape[1] for part in self._parts)

    def of_rows(self, exact_above: float = 0.0) -> Array:
        """Each row's leverage, or upper bounds if all of those are under `exact_above`.

        Leverage against a sample of the rows is such a bound, and spares a large table the QR.
        Numbers that are not finite give 1, since nothing can be vouched for.
        """
        with np.errstate(all="ignore"):
            try:
                if exact_above and self._n > 2 * _SAMPLE_ROWS:
                    sample = slice(None, None, self._n // _SAMPLE_ROWS)
                    bounds = self._lengths(self._whitening([sample], keep_noise=True))
                    if bounds.max() < exact_above:
                        return bounds
                self._exact = self._whitening(row_blocks(self._n, self._width))
                return np.fmin(self._lengths(self._exact), 1.0)
            except np.linalg.LinAlgError:
                return np.ones(self._n)

    def smallest_group(self, leverages: Array, most: int) -> list[int]:
        """Up to `most` rows outside which some combination is zero, or [] if none are found.

        One row of such a group has a leverage of 1 / `most` or more, and the last has 1 once the
        others are left out. The search is complete for pairs, and greedy beyond. `leverages` are
        those of `of_rows`, exact above 1 / `most`.
        """
        if most < 1 or leverages.max() < _WHOLE / most or self._exact is None:
            return []
        rows = np.argsort(-leverages)[:_GROUP_CANDIDATES]
        whitened = self._rows(rows) @ self._exact
        hat = whitened @ whitened.T
        starts = np.flatnonzero(leverages[rows] >= _WHOLE / most)
        groups = (_grow_group(hat, int(start), most) for start in starts)
        return [int(rows[k]) for k in min(filter(None, groups), key=len, default=[])]

    def combination(self, row: int) -> Array:
        """How much each column adds to the combination that best picks out `row`."""
        if self._exact is None:
            return np.ones(self._rows(slice(1)).shape[1])
        z = self._rows(slice(row, row + 1))[0]
        return np.abs((self._exact * self._sizes[:, None]) @ (z @ self._exact))

    def _rows(self, rows: slice | np.ndarray) -> Array:
        block = np.hstack([part[rows] for part in self._parts], dtype=float)
        if self._weights is not None:
            block *= np.sqrt(self._weights[rows, None])
        return block

    def _whitening(self, blocks: Sequence[slice], keep_noise: bool = False) -> Array:
        """T such that these rows of Z T are orthonormal.

        With `keep_noise`, a direction that they lack makes any row that has it very long.
        """
        R = np.linalg.qr(self._rows(blocks[0]), mode="r")
        for rows in blocks[1:]:
            R = np.linalg.qr(np.vstack([R, self._rows(rows)]), mode="r")
        if not np.isfinite(R).all():
            raise np.linalg.LinAlgError("not finite")
        self._sizes = np.maximum(np.abs(R).max(axis=0), 1e-290)
        _, strengths, directions = np.linalg.svd(R / self._sizes, full_matrices=False)
        floor = _NOISE * max(strengths[0], 1.0)
        kept = (strengths > floor) | keep_noise
        return directions[kept].T / np.maximum(strengths[kept], floor) / self._sizes[:, None]

    def _lengths(self, whitening: Array) -> Array:
        lengths = np.empty(self._n)

        def measure(rows: slice) -> None:
            whitened = self._rows(rows) @ whitening
            lengths[rows] = np.einsum("ij,ij->i", whitened, whitened)

        map_blocks(measure, self._n, self._width)
        return lengths


def _grow_group(hat: Array, row: int, most: int) -> list[int]:
    """Leave out `row`, then the row that this raises most, until one stands alone."""
    group = [row]
    while hat[row, row] < _WHOLE:
        if len(group) == min(most, len(hat)):
            return []
        hat = hat + np.outer(hat[row], hat[row]) / (1 - hat[row, row])
        raised = np.diag(hat).copy()
        raised[group] = -1
        row = int(raised.argmax())
        group.append(row)
    return group

"""Leverage: how nearly some combination of a table's columns picks out one patient.

Row i has h_i = w_i z_i' (Z'WZ)⁺ z_i, the largest share that it holds of any Σ w (z'v)². At 1,
some z'v is zero for all other rows, and Z'WZ v is then a multiple of that row. A patient with
several rows has the largest share that those rows hold together.

Z is given as its parts, which are vectors or matrices side by side, so that it is never copied.
"""

from collections.abc import Sequence

import numpy as np

from bfi_flower.models.by_patient import ByPatient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.row_sums import map_blocks, row_blocks

# A direction this much weaker than the strongest is lost to rounding in what is released, too.
# Z'Z would lose those below 1e-8, which can still be read, so the work is done by QR.
_NOISE = 1e-13
_SAMPLE_ROWS = 20_000
_GROUP_CANDIDATES = 200
_WHOLE = 1 - 1e-7  # a leverage of 1, but for rounding


class Leverage:
    """Of the patients in Z, under weights >= 0. Memory is that of one block of rows."""

    def __init__(
        self,
        parts: Sequence[Matrix],
        weights: Array | None = None,
        patients: ByPatient | None = None,
    ) -> None:
        self._parts = [np.asarray(part)[:, None] if part.ndim == 1 else part for part in parts]
        self._weights = weights
        self._n = len(parts[0])
        self._patients = patients or ByPatient(self._n)
        self._exact: Array | None = None  # the whitening of all rows, once it has been needed
        self._width = sum(part.shape[1] for part in self._parts)

    def of_patients(self, exact_above: float = 0.0) -> Array:
        """Each patient's leverage. One that is under `exact_above` may be an upper bound.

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
                leverages = self._lengths(self._exact)
                if self._patients.repeats:  # the sum over a patient's rows is only a bound
                    for patient in np.flatnonzero(leverages > exact_above).tolist():
                        leverages[patient] = np.linalg.norm(self._whitened([patient])[0], 2) ** 2
                return np.fmin(leverages, 1.0)
            except np.linalg.LinAlgError:
                return np.ones(self._patients.n)

    def smallest_group(self, leverages: Array, most: int) -> list[int]:
        """Up to `most` patients outside whom some combination is zero, or [] if none are found.

        One of such a group has a leverage of 1 / `most` or more, and the last has 1 once the
        others are left out. The search is greedy, and for pairs of single rows complete.
        `leverages` are those of `of_patients`, exact above 1 / `most`.
        """
        if most < 1 or leverages.max() < _WHOLE / most or self._exact is None:
            return []
        candidates = np.argsort(-leverages)[:_GROUP_CANDIDATES]
        whitened, owner = self._whitened(candidates)
        starts = candidates[leverages[candidates] >= _WHOLE / most]
        groups = (_grow_group(whitened, owner, int(start), most) for start in starts)
        return min(filter(None, groups), key=len, default=[])

    def combination(self, patient: int) -> Array:
        """How much each column adds to the combination that best picks out this patient."""
        if self._exact is None:
            return np.ones(self._width)
        direction = np.linalg.svd(self._whitened([patient])[0], full_matrices=False)[2][:1]
        return np.abs((self._exact * self._sizes[:, None]) @ direction.T).sum(axis=1)

    def _whitened(self, patients: Sequence[int] | Index) -> tuple[Array, Index]:
        """The whitened rows of these patients, and whose each row is."""
        assert self._exact is not None
        index = self._patients.index
        rows = np.flatnonzero(np.isin(index, patients))
        return self._rows(rows) @ self._exact, index[rows]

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
        """For each patient, the sum of the squared lengths of their whitened rows."""
        lengths = np.empty(self._n)

        def measure(rows: slice) -> None:
            whitened = self._rows(rows) @ whitening
            lengths[rows] = np.einsum("ij,ij->i", whitened, whitened)

        map_blocks(measure, self._n, self._width)
        return self._patients.sums(lengths)


def _grow_group(whitened: Array, owner: Index, patient: int, most: int) -> list[int]:
    """Leave out `patient`, then the one whose leverage this raises most, until one stands alone."""
    group = [patient]
    while True:
        own = owner == group[-1]
        _, strengths, directions = np.linalg.svd(whitened[own], full_matrices=False)
        if strengths[0] ** 2 >= _WHOLE:
            return group
        if len(group) == most or own.all():
            return []
        whitened, owner = whitened[~own], owner[~own]
        stretch = 1 / np.sqrt(1 - strengths**2) - 1  # whitens the rows that are left
        whitened = whitened + (whitened @ directions.T * stretch) @ directions
        patients, index = np.unique(owner, return_inverse=True)
        group.append(int(patients[np.bincount(index, (whitened**2).sum(axis=1)).argmax()]))

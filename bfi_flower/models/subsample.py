"""A weighted sample of rows that misleads neither on sorted data nor on rare levels."""

import numpy as np

from bfi_flower.models.lazy_matrix import Matrix, column_of
from bfi_flower.models.linalg import Array, Index, Mask

_PROBED_ROWS = 400
_FEW = 40  # a level or an outcome seen less often in the sample is taken whole


def draw(X: Matrix, y: Array, stride: int) -> tuple[Index, Array]:
    """One row at random from each `stride` in turn, and all rows of a rare kind; with weights."""
    size = len(y) // stride
    rows = np.arange(size) * stride + np.random.default_rng(0).integers(stride, size=size)
    probe = rows[:: max(1, size // _PROBED_ROWS)]
    seen = np.vstack([X[probe].T, y[probe]])
    rare: Mask = np.zeros(len(y), dtype=bool)
    for usual in (0, 1):
        for j in np.flatnonzero((seen != usual).sum(axis=1) < _FEW * len(probe) / size):
            if j or not usual:  # the intercept, in the first column, has no rare value
                rare |= (column_of(X, int(j)) if j < X.shape[1] else y) != usual
    if not 0 < np.count_nonzero(rare) <= size:
        return rows, np.full(size, float(stride))
    rows = np.union1d(rows, np.flatnonzero(rare))
    return rows, np.where(rare[rows], 1.0, stride)

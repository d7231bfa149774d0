"""Each column's lowest value, highest value and sum, from one pass over a table.

Most checks on a column can only find something if these say so, and are otherwise spared.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bfi_flower.models.column_runs import Run, runs_of
from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import map_blocks, row_blocks


class Extent(NamedTuple):
    low: float  # this and `high` leave out NaN, and are NaN only if there is nothing else
    high: float
    total: float  # NaN if any value is
    has_tiny: bool  # whether it may hold a value below 1e-70 in size, other than zero

    @property
    def is_complete(self) -> bool:
        return self.total == self.total


Extents = Mapping[str, Extent]


def extents_of(columns: Mapping[str, Array]) -> dict[str, Extent]:
    arrays = list(columns.values())
    if not arrays or not len(arrays[0]):
        return dict.fromkeys(columns, Extent(np.nan, np.nan, 0.0, False))
    if len(row_blocks(len(arrays[0]), len(arrays))) == 1:
        found = _of_block(np.array(arrays).T)
    else:
        found = np.empty((len(Extent._fields), len(arrays)))
        for run in runs_of(arrays):
            found[:, run.places] = _of_run(run)
    return {
        name: Extent(low, high, total, bool(tiny))
        for name, (low, high, total, tiny) in zip(columns, found.T.tolist(), strict=True)
    }


def _of_run(run: Run) -> Array:
    shape = len(run.columns[0]), len(run.columns)
    low, high, total, tiny = np.stack(map_blocks(lambda rows: _of_block(run.read(rows)), *shape), 1)
    with np.errstate(all="ignore"):
        return np.array([np.fmin.reduce(low), np.fmax.reduce(high), total.sum(0), tiny.max(0)])


@np.errstate(all="ignore")
def _of_block(block: Array) -> Array:
    total = np.ones(len(block)) @ block
    tiny = np.full(block.shape[1], _has_tiny(block))
    return np.array([np.fmin.reduce(block), np.fmax.reduce(block), total, tiny])


def _has_tiny(block: Array) -> bool:
    """Single precision underflows on such a value, and the processor reports that for free."""
    try:
        with np.errstate(under="raise"):
            block.astype(np.float32)
    except FloatingPointError:
        return True
    return False

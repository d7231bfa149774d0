"""Finds each column's lowest value, highest value and sum, in one pass over a table.

Most checks on a column are skipped when these show that there is nothing to find.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bfi_flower.models.column_runs import Run, runs_of
from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import FOLD, map_blocks

_FEW_ROWS = 4000  # up to here, a copy of the table costs less than a call for each column
_WIDTH = 5  # one column is read in blocks as for so many, which stay in the nearest cache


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
    if not arrays:
        return {}
    if not len(arrays[0]):
        return dict.fromkeys(columns, Extent(np.nan, np.nan, 0.0, False))
    if len(arrays[0]) <= _FEW_ROWS:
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
    n, view = len(run.columns[0]), run.view
    if view is not None and run.is_row_major:
        blocks = map_blocks(lambda rows: _of_rows(view[rows]), *view.shape)
    else:
        blocks = map_blocks(lambda rows: _of_columns([x[rows] for x in run.columns]), n, _WIDTH)
    return _merged(blocks)


def _of_rows(block: Array) -> Array:
    if len(block) % FOLD:
        return _of_block(block)
    folded = _of_block(block.reshape(len(block) // FOLD, -1))
    return _merged(folded.reshape(len(folded), FOLD, -1).swapaxes(0, 1))


@np.errstate(all="ignore")
def _of_columns(columns: list[Array]) -> Array:
    return np.array(
        [[np.fmin.reduce(x), np.fmax.reduce(x), x.sum(), _has_tiny(x)] for x in columns]
    ).T


@np.errstate(all="ignore")
def _of_block(block: Array) -> Array:
    found = np.empty((len(Extent._fields), block.shape[1]))
    found[0], found[1] = np.fmin.reduce(block), np.fmax.reduce(block)
    found[2], found[3] = np.ones(len(block)) @ block, _has_tiny(block)
    return found


@np.errstate(all="ignore")
def _merged(parts: list[Array] | Array) -> Array:
    low, high, total, tiny = np.asarray(parts).swapaxes(0, 1)
    return np.array(
        [np.fmin.reduce(low), np.fmax.reduce(high), total.sum(axis=0), tiny.max(axis=0)]
    )


def _has_tiny(block: Array) -> bool:
    """Whether some value is so near zero that it underflows in single precision.

    The processor flags that during the cast, so no comparison is needed.
    """
    try:
        with np.errstate(under="raise"):
            block.astype(np.float32)
    except FloatingPointError:
        return True
    return False

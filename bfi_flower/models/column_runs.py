"""Columns that already stand side by side in memory, as those of a DataFrame often do."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from bfi_flower.models.linalg import Array, Index

_SHORTEST = 4  # fewer columns are as quickly copied


class Run(NamedTuple):
    """Some of a list of columns, to be read as a matrix, a block of rows at a time."""

    places: list[int]  # in that list
    columns: list[Array]
    view: Array | None  # the same numbers as one matrix, where that needs no copy

    @property
    def is_row_major(self) -> bool:
        return self.view is not None and self.view.strides[0] > self.view.strides[1]

    def read(self, rows: slice | Index) -> Array:
        """Not to be written to, since it may be the user's own table."""
        if self.view is not None and (self.is_row_major or isinstance(rows, slice)):
            return self.view[rows]
        return np.concatenate([x[rows] for x in self.columns]).reshape(len(self.columns), -1).T

    def write(self, rows: slice | Index, out: Array) -> None:
        if self.view is None and out.flags.f_contiguous:
            np.concatenate([x[rows] for x in self.columns], out=out.T.reshape(-1))
        else:
            out[:] = self.read(rows)


def runs_of(columns: Sequence[Array]) -> list[Run]:
    """Each column is in one run. The last run holds those that are part of no matrix."""
    by_owner: dict[tuple[int, int], list[int]] = {}
    for j, x in enumerate(columns):
        by_owner.setdefault((id(x if x.base is None else x.base), x.strides[0]), []).append(j)
    runs, loose = [], []
    for group in by_owner.values():
        for places, step in _evenly_spaced({j: columns[j].ctypes.data for j in group}):
            first = columns[places[0]]
            (stride,), size = first.strides, first.itemsize
            by_columns = stride == size and step >= size * len(first)
            by_rows = step == size and stride >= size * len(places)
            if len(places) >= _SHORTEST and (by_columns or by_rows):
                view = as_strided(first, (len(first), len(places)), (stride, step), writeable=False)
                runs.append(Run(places, [columns[j] for j in places], view))
            else:
                loose += places
    if loose:
        runs.append(Run(sorted(loose), [columns[j] for j in sorted(loose)], None))
    return runs


def _evenly_spaced(addresses: dict[int, int]) -> Iterator[tuple[list[int], int]]:
    """The keys in groups, each of which has its addresses one fixed step apart; with that step."""
    order = sorted(addresses, key=addresses.__getitem__)
    group, step = order[:1], 0
    for j in order[1:]:
        gap = addresses[j] - addresses[group[-1]]
        if len(group) > 1 and gap != step:
            yield group, step
            group = []
        group.append(j)
        step = gap
    yield group, step

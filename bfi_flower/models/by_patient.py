"""Counts and sums by patient, where one patient can have several rows.

Only `Surv(start, stop, event)` allows that, and only an id tells whose a row is. A table's values
then hold each row's patient under the key `PATIENT`, so that any selection of rows keeps it.
Whatever counts patients calls `by_patient(values)`. Where each row is a patient, its methods
hand their input back at no cost.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from bfi_flower.models.linalg import Array, Index, Mask

PATIENT = "\0patient"  # no column has such a name
_PARTS = 2**20  # a power of two, so that portions add up without rounding


def by_patient(values: Mapping[str, np.ndarray]) -> "ByPatient":
    """The patients of these rows."""
    return ByPatient(len(next(iter(values.values()))), values.get(PATIENT))


def distinct_integers(x: np.ndarray) -> np.ndarray:
    """As `np.unique`, which for many integers takes 100 times as long unless it also counts."""
    return np.unique(x, return_counts=True)[0]


class ByPatient:
    """Rows grouped by patient.

    >>> patients = ByPatient(4, np.array([7, 7, 7, 9]))
    >>> patients.n, patients.counts(np.array([0, 0, 1, 1])).tolist()
    (2, [1, 2])
    """

    def __init__(self, rows: int, labels: np.ndarray | None = None) -> None:
        """Rows with the same label are one patient's. Without labels, each row is a patient."""
        self.rows = self.n = rows
        self._index: Index | None = None
        if labels is not None:
            distinct, index = np.unique(labels, return_inverse=True)
            if len(distinct) < rows:
                self.n, self._index = len(distinct), index

    @property
    def repeats(self) -> bool:
        """Whether any patient has several rows."""
        return self._index is not None

    @property
    def index(self) -> Index:
        """Each row's patient, numbered from 0."""
        return np.arange(self.rows) if self._index is None else self._index

    def within(self, *columns: np.ndarray) -> "ByPatient":
        """A finer grouping: the rows of one patient that agree in all of these columns."""
        if self._index is None:
            return self
        keys = [self._index, *columns]
        order = np.lexsort(keys)
        differs = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
        labels = np.zeros(self.rows, dtype=np.intp)
        labels[order[1:]] = np.cumsum(differs)
        return ByPatient(self.rows, labels)

    def count(self, among: np.ndarray) -> int:
        """How many patients have a row in which `among` is true, or not zero."""
        return int(np.count_nonzero(self.any(among)))

    def counts(self, cell: np.ndarray, size: int = 0, among: Mask | None = None) -> Index:
        """For each cell of a table, how many patients have a row in it. As `np.bincount`."""
        if self._index is None:
            return np.bincount(cell if among is None else cell[among], minlength=size)
        pairs = cell.astype(np.int64) * self.n + self._index
        distinct = distinct_integers(pairs if among is None else pairs[among])
        return np.bincount(distinct // self.n, minlength=size)

    def portions(self, *columns: np.ndarray) -> Array:
        """Weights for the rows, for a table whose cells must add up to its margins.

        A patient who has several combinations of these columns is shared out among them. So the
        weight of a cell is zero only if it is empty, and otherwise at most its patients.
        """
        parts = np.zeros(self.rows)
        parts[self.within(*columns).first()] = 1
        parts *= _PARTS // self.to_rows(self.sums(parts))
        parts[self.first()] += _PARTS - self.sums(parts)
        return parts / _PARTS

    def sums(self, x: np.ndarray) -> np.ndarray:
        """For each patient, the sum of a vector or matrix over their rows."""
        if self._index is None:
            return x
        layout = np.ones(self.rows), self._index, np.arange(self.rows + 1)
        return csc_array(layout, (self.n, self.rows)) @ x

    def means(self, X: Array) -> Array:
        """For each patient, the mean of their different rows of a matrix."""
        if self._index is None:
            return X
        first = X[self.first()]  # taken out, so that a constant column stays exactly as it is
        return first + self.sums(self.portions(*X.T)[:, None] * (X - self.to_rows(first)))

    def any(self, x: np.ndarray) -> Mask:
        """For each patient, whether any of their rows is true, or not zero."""
        return x != 0 if self._index is None else self.sums(x != 0) > 0

    def largest(self, x: Array) -> Array:
        """For each patient, the largest value in their rows."""
        if self._index is None:
            return x
        largest = np.full(self.n, np.nan)
        np.fmax.at(largest, self._index, x)
        return largest

    def first(self, start: Array | None = None) -> Index | slice:
        """For each patient, their row with the earliest `start`, or else their first row."""
        if self._index is None:
            return slice(None)
        order = np.lexsort([self._index] if start is None else [start, self._index])
        return order[np.cumsum(self._sizes) - self._sizes]

    def to_rows(self, x: np.ndarray) -> np.ndarray:
        """From a value for each patient to that value in each of their rows."""
        return x if self._index is None else x[self._index]

    def spread(self, x: Array) -> Array:
        """From an amount for each patient to equal parts of it in their rows."""
        return x if self._index is None else (x / self._sizes)[self._index]

    def squares(self, weights: Array) -> Array:
        """A number for each row, such that a patient's add up to the square of their weight."""
        return weights * self.to_rows(self.sums(weights))

    def telling(self, event: np.ndarray) -> Mask | None:
        """The rows that tell a patient's outcome: the events, and all rows of those with none.

        A table of events and non-events counts among these. None stands for all rows.
        """
        if self._index is None:
            return None
        return (event > 0) | ~self.to_rows(self.any(event))

    def entries_and_exits(self, start: Array, stop: Array) -> tuple[Mask, Mask]:
        """The rows that begin, and those that end, an unbroken stretch of a patient's follow-up."""
        enters, exits = np.ones((2, self.rows), dtype=bool)
        if self._index is not None:
            order = np.lexsort([start, self._index])
            earlier, later = order[:-1], order[1:]
            joined = (self._index[earlier] == self._index[later]) & (stop[earlier] == start[later])
            enters[later[joined]] = exits[earlier[joined]] = False
        return enters, exits

    @cached_property
    def _sizes(self) -> Index:
        return np.bincount(self.index)

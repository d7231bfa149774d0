"""A tall matrix that is never in memory as a whole: its rows are made when they are asked for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from bfi_flower.models.column_runs import Run
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.row_sums import FOLD, map_blocks

Selection: TypeAlias = slice | Index


class Products(NamedTuple):
    """For some rows of a matrix X: θ to Xθ, and r to X'r."""

    times: Callable[[Array], Array]
    sums: Callable[[Array], Array]

    @classmethod
    def of(cls, block: Array) -> "Products":
        return cls(block.__matmul__, block.__rmatmul__)


class Piece(ABC):
    """Some columns of a `LazyMatrix`."""

    is_row_major = False

    def __init__(self, places: Sequence[int]) -> None:
        self.places = list(places)
        span = slice(places[0], places[0] + len(places))
        self.index = span if self.places == list(range(span.start, span.stop)) else self.places

    @abstractmethod
    def write(self, rows: Selection, out: Array) -> None:
        """These rows of its columns."""

    @abstractmethod
    def column(self, k: int) -> Array:
        """All rows of one of its columns."""

    @abstractmethod
    def products(self, rows: slice) -> Products:
        """By a quicker way than writing the rows."""


class Numbers(Piece):
    """Columns that stay where they are."""

    def __init__(self, places: Sequence[int], run: Run) -> None:
        super().__init__(places)
        self._run = run
        self.is_row_major = run.is_row_major

    def write(self, rows: Selection, out: Array) -> None:
        self._run.write(rows, out)

    def column(self, k: int) -> Array:
        return self._run.columns[k]

    def products(self, rows: slice) -> Products:
        return Products.of(self._run.read(rows))


class Indicators(Piece):
    """Column k is 1 in the rows whose code is k. The code after the last is that of no column."""

    def __init__(self, places: Sequence[int], codes: np.ndarray) -> None:
        super().__init__(places)
        self._codes = codes
        self._each = np.arange(len(places), dtype=codes.dtype)[:, None]

    def write(self, rows: Selection, out: Array) -> None:
        out[:] = (self._codes[rows] == self._each).T

    def column(self, k: int) -> Array:
        return (self._codes == k).astype(float)

    def products(self, rows: slice) -> Products:
        codes, count = self._codes[rows].astype(np.intp), len(self.places)
        return Products(
            lambda theta: np.concatenate([theta, [0.0]]).take(codes),
            lambda r: np.asarray(np.bincount(codes, r, count)[:count], dtype=float),
        )


class Ones(Piece):
    def __init__(self, place: int, n: int) -> None:
        super().__init__([place])
        self._n = n

    def write(self, rows: Selection, out: Array) -> None:
        out[:] = 1.0

    def column(self, k: int) -> Array:
        return np.ones(self._n)

    def products(self, rows: slice) -> Products:
        return Products(lambda theta: theta, lambda r: r.sum(keepdims=True))


class LazyMatrix:
    """`X[rows]`, `X @ theta` and `r @ X` are as for an array. `np.asarray(X)` builds all of it."""

    ndim = 2
    __array_ufunc__ = None  # so that NumPy leaves `r @ X` to us, and never builds it unasked

    def __init__(self, n: int, pieces: Sequence[Piece], center: Array, scale: Array) -> None:
        """Its columns are (x - center) / scale, for the columns x of the pieces."""
        self._pieces, self._center, self._scale = pieces, center, scale
        self._rescalings: list[tuple[np.ufunc, Array]] = []
        self._rescalings += [(np.subtract, center)] if center.any() else []
        self._rescalings += [(np.divide, scale)] if (scale != 1).any() else []
        self.shape = n, sum(len(piece.places) for piece in pieces)
        by_rows = sum(len(piece.places) for piece in pieces if piece.is_row_major)
        self._order: Literal["C", "F"] = "C" if 2 * by_rows > self.shape[1] else "F"

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Selection) -> Array:
        """A new array, which the caller may change."""
        chosen = range(len(self))[rows] if isinstance(rows, slice) else rows
        block = np.empty((len(chosen), self.shape[1]), order=self._order)
        if isinstance(rows, slice):
            self._write(rows, block)
        else:
            map_blocks(lambda part: self._write(rows[part], block[part]), *block.shape)
        return block

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        whole = np.empty(self.shape, order="F")
        map_blocks(lambda rows: self._write(rows, whole[rows]), *self.shape)
        return whole

    def __matmul__(self, theta: Array) -> Array:
        result = np.empty((len(self), *theta.shape[1:]))
        map_blocks(lambda rows: np.matmul(self[rows], theta, out=result[rows]), *self.shape)
        return result

    def __rmatmul__(self, r: Array) -> Array:
        return np.sum(map_blocks(lambda rows: r[..., rows] @ self[rows], *self.shape), axis=0)

    def column(self, j: int) -> Array:
        piece = next(piece for piece in self._pieces if j in piece.places)
        return (piece.column(piece.places.index(j)) - self._center[j]) / self._scale[j]

    def rough_products(self, rows: slice) -> Products:
        """Quick, but a column whose center dwarfs its spread loses digits. Not for a last step."""
        each = [(piece.index, piece.products(rows)) for piece in self._pieces]

        def times(theta: Array) -> Array:
            theta = theta / self._scale
            eta = np.full(len(range(len(self))[rows]), -self._center @ theta)
            for index, products in each:
                eta += products.times(theta[index])
            return eta

        def sums(r: Array) -> Array:
            total = np.empty(self.shape[1])
            for index, products in each:
                total[index] = products.sums(r)
            return (total - r.sum() * self._center) / self._scale

        return Products(times, sums)

    def _write(self, rows: Selection, block: Array) -> None:
        for piece in self._pieces:
            if isinstance(piece.index, slice):
                piece.write(rows, block[:, piece.index])
            else:
                scattered = np.empty((len(block), len(piece.places)), order=self._order)
                piece.write(rows, scattered)
                block[:, piece.index] = scattered
        for operation, by_column in self._rescalings:
            if block.flags.c_contiguous and not len(block) % FOLD:
                folded = block.reshape(-1, FOLD * len(by_column))
                operation(folded, np.tile(by_column, FOLD), out=folded)
            else:
                operation(block, by_column, out=block)


Matrix: TypeAlias = Array | LazyMatrix


def column_of(X: Matrix, j: int) -> Array:
    return X.column(j) if isinstance(X, LazyMatrix) else X[:, j]


def rows_of(X: Matrix, rows: Index) -> Array:
    """`X[rows]`, by the way that is quickest for the layout of X."""
    if isinstance(X, LazyMatrix):
        return X[rows]
    return X.T.take(rows, axis=1).T if X.flags.f_contiguous else X.take(rows, axis=0)

"""Represents the design matrix of a large table without copying the table's columns."""

from itertools import groupby

import numpy as np

from bfi_flower.models.column_runs import runs_of
from bfi_flower.models.lazy_matrix import Indicators, LazyMatrix, Matrix, Numbers, Ones, Piece
from bfi_flower.models.linalg import Array
from bfi_flower.study.design import Design, Product, Values

_MOST_WHOLE_CELLS = 2_000_000  # 16 MB: up to here, building it once is quicker


def matrix_for(design: Design, values: Values, n: int) -> Matrix:
    """The design matrix of complete rows: whole if it is small, and otherwise lazy."""
    if n * len(design.products) <= _MOST_WHOLE_CELLS or not design.products:
        return design.matrix(values, n)
    return lazy_matrix(design, values, n)


def lazy_matrix(design: Design, values: Values, n: int) -> LazyMatrix:
    """Return a design matrix that reads plain numeric columns from `values` when it needs them.

    A categorical term is kept as one code a row. Only transformed columns and interactions with
    numbers are stored whole, since they are costly to compute again.
    """
    pieces: list[Piece] = []
    numbers: dict[int, Array] = {}  # by place
    stored: list[int] = []
    products = design.products
    center, scale = np.zeros(len(products)), np.ones(len(products))
    for factors, group in groupby(range(len(products)), lambda j: [p.factor for p in products[j]]):
        places = list(group)
        if not factors:
            pieces.append(Ones(places[0], n))
        elif all(map(design.levels, factors)):
            codes = _cell_codes(design, [products[j] for j in places], values)
            pieces.append(Indicators(places, codes))
        elif len(factors) == 1 and factors[0].kind == "plain":
            (j,), name = places, factors[0].column
            numbers[j] = values[name]
            center[j], scale[j] = design.columns[name].center, design.columns[name].scale
        else:
            stored += places
    built = design.matrix(values, n, [products[j] for j in stored])
    numbers.update(zip(stored, built.T, strict=True))
    order = sorted(numbers)
    for run in runs_of([numbers[j] for j in order]):
        pieces.append(Numbers([order[k] for k in run.places], run))
    return LazyMatrix(n, pieces, center, scale)


def _cell_codes(design: Design, term: list[Product], values: Values) -> np.ndarray:
    """For a term of categorical factors alone, return the column in which each row has its 1.

    A row that has a 1 in none of them gets the number of columns.
    """
    factors = [part.factor for part in term[0]]
    shape = [len(design.levels(factor)) for factor in factors]
    code_of = np.full(shape, len(term), dtype=np.min_scalar_type(len(term)))
    for k, parts in enumerate(term):
        code_of[tuple(part.index for part in parts)] = k
    cell = values[factors[0].column]
    for factor, count in zip(factors[1:], shape[1:], strict=True):
        cell = cell * count + values[factor.column]
    return code_of.ravel().take(cell.astype(np.intp))

"""The design matrix. The study alone fixes its columns, so they are the same at every site."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby, product
from math import prod

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.limits import MAX_TERMS
from bfi_flower.models.column_runs import runs_of
from bfi_flower.models.lazy_matrix import Indicators, LazyMatrix, Matrix, Numbers, Ones, Piece
from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.study.formula import Factor, Formula, Term
from bfi_flower.study.sections import Column

# A table's checked values by column: numbers as recorded, levels by their position.
Values = Mapping[str, Array]
_MOST_WHOLE_CELLS = 2_000_000  # 16 MB: up to here, building it once is quicker


@dataclass(frozen=True)
class Part:
    """One column that a factor gives: `index` is the level, or the spline's basis function."""

    factor: Factor
    index: int = 0


Product = tuple[Part, ...]  # a column of the design matrix; () is the intercept


class Design:
    def __init__(self, formula: Formula, columns: Mapping[str, Column], *, baseline: bool) -> None:
        """Work out the columns. With a `baseline` hazard, the design has no intercept."""
        self.formula = formula
        self.columns = {name: columns.get(name) or Column() for name in formula.columns}
        for factor in (*formula.outcome, *formula.factors):
            if self.levels(factor) and (factor.kind != "plain" or factor in formula.offsets):
                raise StudyError(
                    f"{factor.column!r} has levels, so it cannot be transformed or be an offset. "
                    "Use it as it stands, or remove its levels."
                )
        if any(factor.kind == "rcs" for factor in formula.offsets):
            raise StudyError("A spline cannot be an offset. Take rcs(...) out of offset(...).")

        self.products: list[Product] = [()] if formula.intercept and not baseline else []
        self.term_names = ["Intercept"] * len(self.products)  # the formula term of each column
        self.constant = list(range(len(self.products)))  # the columns that add up to 1
        spanned: set[frozenset[Factor]] = {frozenset()} if formula.intercept or baseline else set()
        if formula.strata:  # their baselines stand for their main effects
            spanned |= {frozenset(formula.strata), *(frozenset([f]) for f in formula.strata)}
        for term in formula.terms:
            choices = [self._parts(factor, term, spanned) for factor in term]
            if len(self.products) + prod(map(len, choices)) > MAX_TERMS:
                raise StudyError(f"The model has more than {MAX_TERMS} terms. Drop some.")
            before = len(self.products)
            self.products += product(*choices)
            name = ":".join(factor.name for factor in term)
            self.term_names += [name] * (len(self.products) - len(self.term_names))
            spanned.add(frozenset(term))
            if len(term) == 1 and self.levels(term[0]) and frozenset() not in spanned:
                spanned.add(frozenset())
                self.constant = list(range(before, len(self.products)))
        self.names = [self.name(parts) for parts in self.products]

    def levels(self, factor: Factor) -> tuple[str, ...]:
        return self.columns[factor.column].levels or ()

    def _parts(self, factor: Factor, term: Term, spanned: set[frozenset[Factor]]) -> list[Part]:
        """Return the columns that a factor contributes to a term.

        As in R, the reference level is dropped if the model also has the term without this factor.
        """
        if levels := self.levels(factor):
            first = int(frozenset(term) - {factor} in spanned)
            return [Part(factor, level) for level in range(first, len(levels))]
        count = len(factor.numbers) - 1 if factor.kind == "rcs" else 1
        return [Part(factor, index) for index in range(count)]

    def name(self, parts: Product) -> str:
        names = []
        for part in parts:
            name, levels = part.factor.name, self.levels(part.factor)
            if levels or part.factor.kind == "rcs":
                name += f"[{levels[part.index] if levels else part.index + 1}]"
            names.append(name)
        return ":".join(names) or "Intercept"

    def matrix(self, values: Values, n: int, products: list[Product] | None = None) -> Array:
        products = self.products if products is None else products
        X = np.empty((n, len(products)), order="F")
        for j, parts in enumerate(products):
            X[:, j] = self.evaluate(parts[0], values) if parts else 1.0
            for part in parts[1:]:
                X[:, j] *= self.evaluate(part, values)
        return X

    def offset(self, values: Values) -> Array | None:
        terms = [self.evaluate(Part(factor), values) for factor in self.formula.offsets]
        return np.sum(terms, axis=0) if terms else None

    @property
    def strata_count(self) -> int:
        return prod(len(self.levels(factor)) for factor in self.formula.strata)

    def strata(self, values: Values) -> Index | None:
        """Return the number of each row's stratum, if the formula has any."""
        if not (factors := self.formula.strata):
            return None
        levels = [values[factor.column].astype(np.intp) for factor in factors]
        return np.asarray(np.ravel_multi_index(levels, [len(self.levels(f)) for f in factors]))

    def strata_columns(self, values: Values) -> Mask | None:
        """Return a column for each stratum that these rows have, but the first."""
        strata = self.strata(values)
        return None if strata is None else strata[:, None] == np.unique(strata)[1:]

    def evaluate(self, part: Part, values: Values) -> Array:
        """Return the values of one part.

        log and sqrt apply to the recorded value, and all else to the centred and scaled value.
        """
        factor = part.factor
        column, x = self.columns[factor.column], values[factor.column]
        if column.levels:
            return (x == part.index).astype(float)
        if factor.kind in ("log", "sqrt"):
            return np.log(x) if factor.kind == "log" else np.sqrt(x)
        if column.rescaled:
            x = (x - column.center) / column.scale
        if factor.kind == "power":
            return x ** int(factor.numbers[0])
        if factor.kind == "rcs" and part.index:
            knots = (np.array(factor.numbers) - column.center) / column.scale
            return _restricted_cubic(x, knots, part.index - 1)
        return x

    def recorded(self, factor: Factor, x: Array) -> Array:
        """Convert values of a factor's first column back to the units that a site records."""
        column = self.columns[factor.column]
        if factor.kind in ("log", "sqrt"):
            return np.exp(x) if factor.kind == "log" else x**2
        return x * column.scale + column.center


def _restricted_cubic(x: Array, t: Array, j: int) -> Array:
    """Harrell's basis function j: cubic between the knots t, and linear beyond them."""
    own, penultimate, last = (np.maximum(x - knot, 0) ** 3 for knot in (t[j], t[-2], t[-1]))
    tail = (penultimate * (t[-1] - t[j]) - last * (t[-2] - t[j])) / (t[-1] - t[-2])
    return (own - tail) / (t[-1] - t[0]) ** 2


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

"""The coefficients that a refit on pooled z-scores would give.

A column x is m + s z. Putting that into each term and multiplying out gives the same model in z,
provided that the model already holds every lower-order term that appears.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from math import comb, prod

import numpy as np
import pandas as pd
from scipy.sparse import lil_array

from bfi_flower.errors import StudyError
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.results.descriptives import pooled_moments
from bfi_flower.results.record import Record
from bfi_flower.results.wald import contrasts
from bfi_flower.study.design import Part, Product
from bfi_flower.study.formula import Factor

Monomial = frozenset[tuple[Part, int]]  # each variable, with its exponent


def standardized(record: Record, alpha: float) -> pd.DataFrame:
    """Continuous columns, and a gaussian outcome, get mean 0 and sd 1; 0/1 columns stay."""
    study, layout = record.study, record.posterior.layout
    design, scores = study.model.design, _ZScores(record)
    y_mean, y_sd = scores.of_outcome()
    size = len(layout.names)
    R, shift = lil_array((size, size)), np.zeros(size)
    place = {term: layout.index[:, j] for j, term in enumerate(layout.terms)}
    for j, name in enumerate(design.names):
        for target, weight in scores.shares_of(j):
            if name in place and design.names[target] in place:  # masks withhold per-site terms
                for row, entry in set(zip(place[design.names[target]], place[name], strict=True)):
                    R[row, entry] += weight / y_sd
        if j in design.constant and name in place:
            shift[place[name]] = y_mean / y_sd
    kept = np.flatnonzero(layout.among(design.names))
    R = R.tocsr()[kept]
    names = [layout.names[i] for i in kept]
    return contrasts(record, names, R, alpha, -shift[kept])


def monomial(parts: Product) -> Monomial:
    """Equal for equal columns of the design, such as x and the first column of its spline."""
    exponents = Counter[Part]()
    for part in parts:
        factor = part.factor
        is_x = factor.kind == "power" or (factor.kind == "rcs" and not part.index)
        exponent = int(factor.numbers[0]) if factor.kind == "power" else 1
        exponents[Part(Factor(factor.column)) if is_x else part] += exponent
    return frozenset(exponents.items())


class _ZScores:
    def __init__(self, record: Record) -> None:
        self.study, self.model, self.n = record.study, record.study.model, record.n
        sent = map(monomial, record.study.moment_columns.products)
        self.moments = dict(zip(sent, zip(*pooled_moments(record), strict=True), strict=True))
        self.position = {monomial(parts): j for j, parts in enumerate(self.model.design.products)}

    def of_outcome(self) -> tuple[float, float]:
        model = self.model
        if not model.measured:
            return 0.0, 1.0
        if not model.design.constant:
            raise _refusal(model.outcome, "the model has no intercept", "Add one")
        return self.moments[monomial((Part(model.measured),))]

    def shares_of(self, j: int) -> Iterator[tuple[int, float]]:
        """Design column j as a weighted sum of the standardised design's columns."""
        design, name = self.model.design, self.model.design.names[j]
        expansions = [
            self._expand(name, variable, exponent)
            for variable, exponent in monomial(design.products[j])
        ]
        for choice in product(*expansions):
            weight = prod(weight for _, _, weight in choice)
            lower = frozenset((variable, power) for variable, power, _ in choice if power)
            if weight or lower == monomial(design.products[j]):
                yield from ((target, weight) for target in self._columns_for(j, lower))

    def _expand(self, term: str, variable: Part, exponent: int) -> list[tuple[Part, int, float]]:
        """(m + s z)^exponent, as the weight of each power of z."""
        m, s = self._mean_and_sd(term, variable)
        return [
            (variable, k, comb(exponent, k) * m ** (exponent - k) * s**k)
            for k in range(exponent + 1)
        ]

    def _mean_and_sd(self, term: str, variable: Part) -> tuple[float, float]:
        factor, column = variable.factor, self.model.columns[variable.factor.column]
        if column.levels:
            return 0.0, 1.0
        if factor.kind == "rcs":  # the knots move with x, so the curved columns only stretch
            return 0.0, self._mean_and_sd(term, Part(Factor(factor.column)))[1]
        if (found := self.moments.get(monomial((variable,)))) is None:
            raise _refusal(term, f"the model lacks {factor.name} by itself", "Add that term")
        center, scale = (column.center, column.scale) if factor.kind == "plain" else (0.0, 1.0)
        mean, variance = center + scale * found[0], (scale * found[1]) ** 2 * (1 - 1 / self.n)
        if np.isclose(variance, mean * (1 - mean), rtol=1e-9, atol=1e-15):  # recorded as 0 or 1
            return -center / scale, 1 / scale
        return found

    def _columns_for(self, j: int, lower: Monomial) -> list[int]:
        """The design columns that take up this lower-order part of column j."""
        model, varies_by = self.model, self.study.varies_by
        name = model.design.names[j]
        if lower in self.position:
            targets = [self.position[lower]]
        elif not lower and (model.times or model.level.any()):  # a baseline or intercept takes it
            targets = np.flatnonzero(model.level).tolist()
        else:
            missing = model.design.name(tuple(sorted((part for part, _ in lower), key=repr)))
            why = f"the model lacks a lower-order term in {missing}"
            raise _refusal(name, why, "Add that term")
        for target in targets:
            if varies_by[j] not in (None, varies_by[target]) and varies_by[target] != PER_SITE:
                why = f"it varies between sites where {model.terms[target]} does not"
                raise _refusal(name, why, "Let both vary alike")
        return [target for target in targets if target < len(model.design.names)]


def _refusal(term: str, why: str, fix: str) -> StudyError:
    return StudyError(
        f"{term} cannot be standardised: {why}, so z-scores would give another model. {fix}, or "
        "set center and scale under [columns]."
    )

"""The tally of one model on one set of rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.models.piecewise import Piecewise
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.tally import histograms, spread
from bfi_flower.payload.tally.classes import Classes
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

CURVATURE, RESIDUALS = "A_hat", "theta_hat"  # the weightings of a site's own fit
SMALL_SITES = 9  # sites of up to this many rows are counted by size


@dataclass(frozen=True)
class Slice:
    """A table over the classes of the columns `by`; with a `number`, its histogram in each cell."""

    by: tuple[str, ...]
    number: str | None

    @property
    def name(self) -> str:
        return f"{self.number!r} by {self.by!r}"


class Tally:
    def __init__(self, study: Study, weightings: list[str], *, triples: bool = False) -> None:
        self.study, self.weightings, self.has_triples = study, weightings, triples
        self.model = model = study.model
        self.classes = Classes(model)
        design = model.design
        self.slices = self._slices()
        self.plain = [name for name in self.classes.sizes if not model.columns[name].levels]
        self.knots = {
            factor.column: factor.numbers
            for factor in model.formula.factors
            if factor.kind == "rcs"
        }
        # The numbers whose spread is judged: the design's, then the offset and a linear outcome.
        self.sources = [{part.factor.column for part in parts} for parts in design.products]
        self.numbers = list(design.names)
        if model.formula.offsets:
            self.sources.append({factor.column for factor in model.formula.offsets})
            self.numbers.append("the offset")
        if model.family.linear:
            self.sources.append({model.outcome})
            self.numbers.append(model.outcome)

    def _slices(self) -> list[Slice]:
        groups: list[tuple[str, ...]] = [(name,) for name in self.classes.sizes]
        groups += [tuple(sorted({f.column for f in term})) for term in self.model.formula.terms]
        slices = []
        for group in dict.fromkeys(groups):
            numbers = [name for name in group if not self.model.columns[name].levels]
            slices += [Slice(tuple(c for c in group if c != name), name) for name in numbers]
            if not numbers:
                slices.append(Slice(group, None))
        return slices

    def shape(self, of: Slice) -> list[int]:
        return [self.classes.sizes[name] for name in of.by]

    @property
    def fields(self) -> list[Field]:
        def counts(name: str, meaning: str, width: int = 1, symmetric: bool = False) -> Field:
            return Field(name, meaning, None, width, symmetric, gate=True)

        classes, baseline = self.classes, self.model.baseline
        levels = "patients by level, by pair of levels and by interaction"
        values = "patients by a hash of each number's value, and between a spline's knots"
        sites = "sites by size, and by the levels that they have"
        dominance = "sums of powers and of weights, which show whether one patient dominates"
        fields = [
            counts("sites", sites),
            counts("small sites", sites, SMALL_SITES),
            counts("sites by class", sites, sum(classes.sizes.values()) + len(classes.sizes)),
            counts("pairs", levels, classes.width, symmetric=True),
            counts("events", levels),
            counts("not zero", levels, len(self.model.design.names)),
            counts("unlike", "patients in whom two numbers differ", len(self.plain), True),
            counts("powers", dominance, 4 * len(self.numbers)),
            counts("independence", dominance, 4 * len(self.numbers)),
            counts("untold", sites),
        ]
        for each in self.slices:
            width = prod(self.shape(each)) * (histograms.WIDTH if each.number else 1)
            fields.append(counts(each.name, values if each.number else levels, width))
        fields += [counts(f"knots {x}", values, len(knots) + 1) for x, knots in self.knots.items()]
        fields += [counts(f"weights {w}", dominance, 2 * classes.width) for w in self.weightings]
        if isinstance(baseline, Piecewise):
            meaning = "events and exits in each piece of time"
            fields.append(counts("pieces", meaning, 2 * len(baseline.terms)))
        if self.has_triples:
            fields.append(counts("triples", "patients by triple of levels", classes.triple_count))
        return fields

    def of(self, values: Values, X: Array, weights: Mapping[str, Array], audible: bool) -> Numbers:
        """For a site that has at least one such row. It is `audible` unless the prior drowns it."""
        n, model, classes = len(X), self.model, self.classes
        found = classes.of(values)
        Z = classes.indicators(found, n)
        y = values[model.outcome]
        # A site adds nothing to the sum if its own terms fit it, or to a Cox model with no event.
        silent = n <= self.study.own.sum() or (model.family.partial and not y.any())
        numbers: Numbers = {
            "sites": np.array([audible and not silent]),
            "small sites": np.arange(1, SMALL_SITES + 1) == n,
            "sites by class": self._presence(found),
            "pairs": classes.pairs(Z),
            "events": np.array([np.count_nonzero(y)]),
            "not zero": np.count_nonzero(X, axis=0),
            "unlike": spread.unlike_rows([values[name] for name in self.plain]),
            **self._spread(values, X),
        }
        hashed = {}
        for each in self.slices:
            shape = self.shape(each)
            cell = histograms.cells([found[name] for name in each.by], shape, n)
            if each.number is None:
                numbers[each.name] = np.bincount(cell, minlength=prod(shape)).astype(float)
                continue
            if each.number not in hashed:
                hashed = {each.number: histograms.buckets(values[each.number])}
            numbers[each.name] = histograms.histogram(hashed[each.number], cell, shape)
        for name, knots in self.knots.items():
            between = np.searchsorted(knots, values[name])
            numbers[f"knots {name}"] = np.bincount(between, minlength=len(knots) + 1).astype(float)
        for name in self.weightings:
            w = np.abs(weights[name])
            sums = (np.array([w[rows], w[rows] ** 2]) @ Z[rows] for rows in row_blocks(*Z.shape))
            numbers[f"weights {name}"] = sum(sums, np.zeros((2, classes.width)))
        if isinstance(model.baseline, Piecewise):
            stop = values[model.times[-1]] / model.time_scale
            numbers["pieces"] = np.array([model.baseline.counts(t) for t in (stop[y > 0], stop)])
        if self.has_triples:
            numbers["triples"] = classes.triples(Z)
        return numbers

    def _presence(self, found: Mapping[str, np.ndarray]) -> Array:
        """Whether the site has each class of each column; then whether each column varies here."""
        present = [
            np.bincount(found[name], minlength=size) > 0
            for name, size in self.classes.sizes.items()
        ]
        return np.concatenate([*present, [each.sum() > 1 for each in present]])

    def _spread(self, values: Values, X: Array) -> Numbers:
        model = self.model
        further = [model.design.offset(values)] if model.formula.offsets else []
        further += [model.response(values)] if model.family.linear else []
        columns = np.column_stack([X, *further]) if further else X  # type: ignore[list-item]
        varying = {name for name in self.classes.sizes if np.ptp(values[name]) > 0}
        apart = spread.independence(columns, np.array([s <= varying for s in self.sources]))
        return {
            "powers": spread.power_sums(columns),
            "independence": np.zeros((4, len(self.numbers))) if apart is None else apart,
            "untold": np.array([apart is None]),
        }

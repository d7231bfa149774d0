"""The tally of one model on one set of rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod

import numpy as np

from bfi_flower.models.by_patient import ByPatient, by_patient
from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.models.row_sums import in_threads
from bfi_flower.payload.cells import most_resolved, piece_counts, sums_of
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.tally import few_values, spread
from bfi_flower.payload.tally.classes import Classes
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

CURVATURE, RESIDUALS = "A_hat", "theta_hat"  # the weightings of a site's own fit
CROSSED = "crossed"  # the patients that each cell of an interaction shares with each level and cell
ADDS = "adds"  # whether the site adds to a sum. It is sent among the sizes, not in the tally
SMALL_SITES = 9  # sites of up to this many patients are counted by size
_MANY_ROWS = 50_000


@dataclass(frozen=True)
class Slice:
    """A table over the classes of the columns `by`; with a `number`, its checksums by cell."""

    by: tuple[str, ...]
    number: str | None

    @cached_property
    def name(self) -> str:
        return f"{self.number!r} by {self.by!r}"


class Tally:
    def __init__(
        self, study: Study, weightings: list[str], min_cell: int, start_stop: bool = False
    ) -> None:
        """With `start_stop` a patient can have several rows, and so several values of a number."""
        self.study, self.weightings, self._min_cell = study, weightings, min_cell
        self._start_stop, self._most_values = start_stop, dict[str, int]()
        self.values_each = 2 if start_stop else 1  # that a patient adds to a number's checksums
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
        if model.measured:
            self.sources.append({model.outcome})
            self.numbers.append(model.outcome)
        # A product of levels alone is judged by its counts.
        self.judged = [j for j, sources in enumerate(self.sources) if sources & set(self.plain)]
        self.crossed = [
            j for j, x in enumerate(self.sources) if len(x) > 1 and j not in self.judged
        ]

    def _slices(self) -> list[Slice]:
        groups: list[tuple[str, ...]] = [(name,) for name in self.classes.sizes]
        groups += [tuple(sorted({f.column for f in term})) for term in self.model.formula.crossed]
        slices = []
        for group in dict.fromkeys(groups):
            numbers = [name for name in group if not self.model.columns[name].levels]
            slices += [Slice(tuple(c for c in group if c != name), name) for name in numbers]
            if not numbers:
                slices.append(Slice(group, None))
        return slices

    def shape(self, of: Slice) -> list[int]:
        return [self.classes.sizes[name] for name in of.by]

    def most_values(self, number: str) -> int:
        """How many values its checksums count: all that the model's sums can tell apart.

        Where fewer than `min_cell` patients are off the commonest value, theirs are counted too.
        """
        if number not in self._most_values:
            off = self.values_each * (self._min_cell - 1)
            self._most_values[number] = max(most_resolved(sums_of(self.model, number)), off + 1)
        return self._most_values[number]

    @cached_property
    def fields(self) -> list[Field]:
        counts = partial(Field, gate=True, whole=True)
        classes, pieces = self.classes, self.model.family.pieces
        levels = "patients by level, by pair of levels and by interaction"
        values = "checksums that count the patients by value, for a number with few values"
        sites = "sites by size, and by the levels that they have"
        dominance = "sums of powers and of weights, which show whether one patient dominates"
        sums = partial(Field, meaning=dominance, gate=True)
        fields = [
            counts("sites", sites),
            counts("small sites", sites, width=SMALL_SITES),
            counts("sites by class", sites, width=sum(classes.sizes.values()) + len(classes.sizes)),
            counts(
                "pairs", levels, width=classes.width, symmetric=True, whole=not self._start_stop
            ),
            counts("events", levels),
            counts("not zero", levels, width=len(self.model.design.names)),
            counts("unlike", "patients in whom two numbers differ", None, len(self.plain), True),
            sums("powers", width=4 * len(self.judged)),
            sums("independence", width=4 * len(self.judged)),
            counts("untold", sites),
        ]
        if self.crossed:
            width = len(self.crossed) * (classes.width + len(self.crossed))
            fields.append(counts(CROSSED, levels, width=width, whole=not self._start_stop))
        for each in self.slices:
            width = few_values.width(self.most_values(each.number)) if each.number else 1
            width *= prod(self.shape(each))
            fields.append(counts(each.name, values if each.number else levels, width=width))
        for name, knots in self.knots.items():
            meaning = "patients between a spline's knots"
            fields.append(counts(f"knots {name}", meaning, width=len(knots) + 1))
        fields += [sums(f"weights {name}", width=2 * classes.width) for name in self.weightings]
        if pieces:
            meaning = "events and exits in each piece of time"
            fields.append(counts("pieces", meaning, width=2 * pieces))
        return fields

    @property
    def stages(self) -> tuple[list[Field], list[Field]]:
        """The counts, and then what tells of the values within a level.

        The trustee unmasks the second only if the first show no level of just a few patients.
        """
        by_level = {each.name for each in self.slices if each.number and each.by}
        fine = by_level | {
            CROSSED,
            "powers",
            "independence",
            *(f"weights {x}" for x in self.weightings),
        }
        fields = self.fields
        return [f for f in fields if f.name not in fine], [f for f in fields if f.name in fine]

    def of(self, values: Values, X: Array, weights: Mapping[str, Array], audible: bool) -> Numbers:
        """For a site that has at least one such row. It is `audible` unless the prior drowns it."""
        n, model, classes = len(X), self.model, self.classes
        found = classes.of(values)
        Z = classes.indicators(found, n)
        patients, y = by_patient(values), values[model.outcome]
        telling, events = (
            model.telling(values, patients),
            model.response(values) if model.times else y,
        )
        # A site adds nothing to the sum if its own terms fit it, or to a Cox model with no event.
        silent = patients.n <= self.study.own.sum() or model.adds_nothing(values)
        values = {**values, model.outcome: patients.to_rows(patients.largest(y))}
        numbers: Numbers = {
            "sites": np.array([audible and not silent]),
            ADDS: np.array([not silent]),
            "small sites": np.arange(1, SMALL_SITES + 1) == patients.n,
            "sites by class": self._presence(found, Z),
            "pairs": classes.pairs(values, Z),
            "events": np.array([patients.count(events)]),
            "not zero": np.array([np.count_nonzero(x) for x in patients.any(X).T], dtype=int),
            "unlike": spread.unlike_patients([values[name] for name in self.plain], patients),
            **self._spread(values, X, patients),
        }
        if self.crossed:
            with_cells = np.hstack([Z, X[:, self.crossed] != 0])
            numbers[CROSSED] = classes.pairs(values, with_cells)[classes.width :].ravel()

        def table(of: Slice) -> tuple[str, Array]:
            cell = classes.cells(found, of.by, n)
            if of.number:
                return of.name, self._checksums(of, values[of.number], cell, patients)
            among = telling if model.outcome in of.by else None
            return of.name, patients.counts(cell, prod(self.shape(of)), among).astype(float)

        numbers.update((in_threads if n > _MANY_ROWS else map)(table, self.slices))
        for name, knots in self.knots.items():
            between = np.searchsorted(knots, values[name])
            numbers[f"knots {name}"] = patients.counts(between, len(knots) + 1).astype(float)
        for name in self.weightings:
            w = np.abs(weights[name])
            numbers[f"weights {name}"] = classes.sums(np.array([w, patients.squares(w)]), Z)
        if model.family.pieces:
            numbers["pieces"] = np.array(
                piece_counts(model, {**values, model.outcome: y}, patients)
            )
        return numbers

    def _checksums(self, of: Slice, x: Array, cell: Index, patients: ByPatient) -> Array:
        """Under start-stop, each patient in a cell gives two values: the lowest and the highest.

        If the patient is ever off the commonest value, then so is one of those.
        """
        assert of.number
        if self._start_stop:
            in_cell = patients.within(cell)
            x = np.append(-in_cell.largest(-x), in_cell.largest(x))
            cell = np.tile(cell[in_cell.first()], 2)
        cells, most = prod(self.shape(of)), self.most_values(of.number)
        return few_values.checksums(few_values.residues(x), cell, cells, most)

    def _presence(self, found: Mapping[str, np.ndarray], Z: Mask) -> Array:
        """Whether the site has each class of each column; then whether each column varies here."""
        held = np.asarray(Z.any(axis=0))  # which leaves out each column's first class
        present = [
            np.append(not found[name].all(), held[places])
            for name, places in self.classes.places.items()
        ]
        return np.concatenate([*present, [each.sum() > 1 for each in present]])

    def _spread(self, values: Values, X: Array, patients: ByPatient) -> Numbers:
        model = self.model
        further = [model.design.offset(values)] if model.formula.offsets else []
        further += [model.response(values)] if model.measured else []
        columns = np.column_stack([X, *further]) if further else X  # type: ignore[list-item]
        columns = patients.means(columns)
        varying = {name for name in self.classes.sizes if np.ptp(values[name]) > 0}
        usable, beside = [sources <= varying for sources in self.sources], columns
        if (strata := model.design.strata_columns(values)) is not None:
            usable += [True] * strata.shape[1]
            beside = np.hstack([columns, patients.means(strata.astype(float))])
        apart = spread.independence(beside, np.array(usable, dtype=bool))
        return {
            "powers": spread.power_sums(columns, self.judged),
            "independence": np.zeros((4, len(self.judged)))
            if apart is None
            else apart[:, self.judged],
            "untold": np.array([apart is None]),
        }

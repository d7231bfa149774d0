"""The tables of patients that sums over a design's rows expose."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import combinations, combinations_with_replacement
from typing import Self

import numpy as np

from bfi_flower.models.by_patient import ByPatient, by_patient
from bfi_flower.models.lazy_matrix import Matrix, column_of
from bfi_flower.models.linalg import Array, Index
from bfi_flower.payload.fields import Count
from bfi_flower.study.design import Part, Values
from bfi_flower.study.model import Model

_FEW_SUMS = 5  # those of a number and its square; more can be solved for whole counts


class Label(str):
    """What a table counts, in words, with the study's columns that make it."""

    columns: tuple[str, ...]

    def __new__(cls, text: str, *columns: str) -> Self:
        label = super().__new__(cls, text)
        label.columns = columns
        return label


def design_cells(model: Model, values: Values, X: Matrix) -> Iterator[Count]:
    kinds, patients = _categorical(model, values), by_patient(values)
    telling = model.telling(values, patients)
    for name, kind in kinds.items():
        events = name == model.outcome and model.event_levels
        what = f"{'the events or non-events' if events else 'a value'} of {name}"
        if not model.columns[name].levels and kind.max() > 1:
            what += ", whose few values the model's terms tell apart"
        yield Label(what, name), patients.counts(kind, among=telling if events else None)
    yield from _outcome_cells(model, values, patients)
    numbers = [name for name in model.columns if name not in kinds]
    yield from _number_cells(model, values, patients, numbers)
    crossed = {
        tuple(name for name in kinds if name in {factor.column for factor in term})
        for term in model.formula.crossed
    }
    yield from _crossed(model, values, kinds, sorted(names for names in crossed if len(names) > 1))
    for j, (name, parts) in enumerate(zip(model.design.names, model.design.products, strict=True)):
        if len(parts) > 1 or (parts and parts[0].factor.kind == "rcs"):
            what = Label(
                f"the patients in whom {name} is not zero", *(p.factor.column for p in parts)
            )
            yield what, np.array([patients.count(column_of(X, j))])


def pair_cells(model: Model, values: Values) -> Iterator[Count]:
    """Each pair of categorical columns, the outcome among them."""
    kinds = _categorical(model, values)
    return _crossed(model, values, kinds, sorted(combinations(kinds, 2)))


def _outcome_cells(model: Model, values: Values, patients: ByPatient) -> Iterator[Count]:
    name, y = model.outcome, values[model.outcome]
    if model.family.rare_outcomes and not model.outcome_levels:  # else its levels are counted
        yield Label(f"the patients with an event of {name}", name), np.array([patients.count(y)])
    if model.family.pieces:
        time = model.times[-1]
        events, exits = piece_counts(model, values, patients)
        yield Label("the events in one piece", time, name), events
        yield Label("the patients at risk in the last pieces", time), exits[::-1].cumsum()


def piece_counts(model: Model, values: Values, patients: ByPatient) -> tuple[Index, Array]:
    """For each piece of time, the patients with an event in it, and those last seen in it."""
    family, stop = model.family, values[model.times[-1]] / model.time_scale
    events = patients.counts(family.piece_of(stop), family.pieces, model.response(values) > 0)
    exits = np.bincount(family.piece_of(patients.largest(stop)), minlength=family.pieces)
    return events, exits.astype(float)


def _number_cells(
    model: Model, values: Values, patients: ByPatient, names: Iterable[str]
) -> Iterator[Count]:
    for name in names:
        if name not in model.times:
            # Where few patients are off the commonest value, the middle of any 101 is that value.
            head = np.sort(patients.largest(values[name])[:101])
            off = patients.count(values[name] != head[len(head) // 2])
            yield Label(f"the patients off the commonest value of {name}", name), np.array([off])
    for factor in model.formula.factors:
        if factor.kind == "rcs":
            pieces = np.searchsorted(factor.numbers, values[factor.column])
            between = patients.counts(pieces, len(factor.numbers) + 1)[1:-1]
            yield Label(f"the patients between two knots of {factor.name}", factor.column), between


def _categorical(model: Model, values: Values) -> dict[str, Index]:
    """Each row's level, for the columns with levels and the numbers that are as good as that.

    The integers are as narrow as can be, since a large table has no room for a copy.
    """
    kinds: dict[str, Index] = {}
    for name, column in model.columns.items():
        if column.levels:
            kinds[name] = values[name].astype(np.min_scalar_type(len(column.levels)))
        elif name not in model.times:
            levels = _resolved(values[name], sums_of(model, name))
            if levels is not None:
                kinds[name] = levels.astype(np.min_scalar_type(levels.max(initial=0)))
    return kinds


@lru_cache(maxsize=1024)
def sums_of(model: Model, name: str) -> int:
    """How many different functions of a number X'X sums: for x and x², the five from 1 to x⁴.

    A column that is no covariate gets 2, so that it has levels only where it has two values.
    """
    functions: set[tuple[int, tuple[str, ...]]] = {(0, ())}  # a power of x, times other functions
    for product in model.design.products:
        parts = [part for part in product if part.factor.column == name]
        powers = [_power(part) for part in parts]
        others = (repr(part) for part, power in zip(parts, powers, strict=True) if not power)
        functions.add((sum(powers), tuple(others)))
    pairs = combinations_with_replacement(functions, 2)
    return max(2, len({(a + b, tuple(sorted(f + g))) for (a, f), (b, g) in pairs}))


def _power(part: Part) -> int:
    """Its exponent, or 0 if it is no power of its column."""
    if part.factor.kind == "power":
        return int(part.factor.numbers[0])
    return int(part.factor.kind in ("plain", "rcs") and part.index == 0)


def most_resolved(sums: int) -> int:
    """The most values of a number whose counts so many sums can give."""
    return 2 * sums if sums > _FEW_SUMS else sums


def _resolved(x: Array, sums: int) -> Index | None:
    """Which value each row has, if so many sums give the count of each value.

    They do where there are no more values than sums. Counts are whole and not negative, so many
    sums also settle a score with up to twice as many steps.
    """
    most = most_resolved(sums)
    if len(set(x[: 8 * most].tolist())) > most:
        return None
    distinct = np.unique(x)
    if len(distinct) > sums and np.ptp(distinct) >= most * np.diff(distinct).min():
        return None
    return np.searchsorted(distinct, x)


def _crossed(
    model: Model, values: Values, kinds: dict[str, Index], groups: Iterable[tuple[str, ...]]
) -> Iterator[Count]:
    patients = by_patient(values)
    telling = model.telling(values, patients)
    for names in groups:
        cell = np.zeros(len(kinds[names[0]]), dtype=np.intp)
        for name in names:
            count = int(kinds[name].max()) + 1
            cell = _renumbered(cell * count + kinds[name])
        counts = patients.counts(cell, among=telling if model.outcome in names else None)
        yield Label(f"a combination of {' and '.join(names)}", *names), counts


def _renumbered(cell: Index) -> Index:
    """From 0 and without gaps, in the same order. Counting spares a large table a sort."""
    if cell.max() > len(cell):
        return np.unique(cell, return_inverse=True)[1]
    return (np.cumsum(np.bincount(cell) > 0) - 1)[cell]

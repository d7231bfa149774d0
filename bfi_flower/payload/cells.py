"""The tables of patients that sums over a design's rows expose."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.piecewise import Piecewise
from bfi_flower.payload.kind import Count
from bfi_flower.study.design import Values
from bfi_flower.study.model import Model


def design_cells(model: Model, values: Values, X: Array) -> Iterator[Count]:
    kinds = _categorical(model, values)
    for name, kind in kinds.items():
        events = name == model.outcome and model.binary
        yield f"{'the events or non-events' if events else 'a value'} of {name}", np.bincount(kind)
    y = values[model.outcome]
    if model.family.outcome == "count":
        yield f"the rows with an event of {model.outcome}", np.array([np.count_nonzero(y)])
    if isinstance(model.baseline, Piecewise):
        stop = values[model.times[-1]] / model.time_scale
        yield "the events in one piece", model.baseline.counts(stop[y > 0])
        yield "the patients at risk in the last pieces", model.baseline.counts(stop)[::-1].cumsum()
    crossed = {
        tuple(name for name in kinds if name in {factor.column for factor in term})
        for term in model.formula.terms
    }
    yield from _crossed(kinds, sorted(names for names in crossed if len(names) > 1))
    for name, parts, x in zip(model.design.names, model.design.products, X.T, strict=True):
        if len(parts) > 1 or (parts and parts[0].factor.kind == "rcs"):
            yield f"the rows where {name} is not zero", np.array([np.count_nonzero(x)])


def pair_cells(model: Model, values: Values) -> Iterator[Count]:
    """Each pair of categorical columns, the outcome among them."""
    kinds = _categorical(model, values)
    return _crossed(kinds, sorted(combinations(kinds, 2)))


def _categorical(model: Model, values: Values) -> dict[str, Index]:
    kinds: dict[str, Index] = {}
    for name, column in model.columns.items():
        if column.levels:
            kinds[name] = values[name].astype(np.intp)
        elif name not in model.times and (sides := _two_valued(values[name])) is not None:
            kinds[name] = sides
    return kinds


def _crossed(kinds: dict[str, Index], groups: Iterable[tuple[str, ...]]) -> Iterator[Count]:
    for names in groups:
        cell = np.zeros(len(kinds[names[0]]), dtype=np.intp)
        for name in names:
            cell = np.unique(cell * (kinds[name].max() + 1) + kinds[name], return_inverse=True)[1]
        yield f"a combination of {' and '.join(names)}", np.bincount(cell)


def _two_valued(x: Array) -> Index | None:
    """Which of its two values each row has, if the column has no more than two."""
    if len(set(x[:8].tolist())) > 2:
        return None
    differs = x != x[0]
    others = x[differs]
    return differs.astype(np.intp) if (others == others[:1]).all() else None

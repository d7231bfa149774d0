"""The line of [derive] that would merge a rare level, for the messages of the disclosure rules."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array
from bfi_flower.study.definition import Definition
from bfi_flower.study.design import Values
from bfi_flower.study.toml_text import assignment


def level_counts(study: Definition, sites: Iterable[Values]) -> dict[str, Array]:
    """Return the patients at each level of each of the model's columns, over these sites."""
    sizes = {name: len(x.levels) for name, x in study.model.columns.items() if x.levels}
    counts = {name: np.zeros(size) for name, size in sizes.items()}
    for values in sites:
        for name, size in sizes.items():
            counts[name] += [by_patient(values).count(values[name] == k) for k in range(size)]
    return counts


def rare_level_advice(study: Definition, counts: Mapping[str, Array], min_cell: int) -> list[str]:
    """Return `merging_advice` for each column that has a level of under `min_cell` patients."""
    rare = (name for name, x in counts.items() if ((x > 0) & (x < min_cell)).any())
    return list(filter(None, (merging_advice(study, name, counts[name]) for name in rare)))


def merging_advice(study: Definition, name: str, counts: Array) -> str:
    """Return a sentence with the line that merges this column's rarest level with a neighbour.

    `counts` are the patients at each of the model's levels. The sentence is empty for a column
    with under three levels, which can only be dropped.
    """
    in_model = study.model.columns[name].levels or ()
    if len(in_model) < 3:
        return ""
    derived, patients = study.derive.get(name), dict(zip(in_model, counts, strict=True))
    order = (derived and derived.made_levels) or study.column(name).levels or ()
    levels = [level for level in order if level in patients]
    rare = min(range(len(levels)), key=lambda k: patients[levels[k]] or float("inf"))
    beside = (k for k in (rare - 1, rare + 1) if 0 <= k < len(levels))
    other = min(beside, key=lambda k: patients[levels[k]] or float("inf"))
    first, second = (levels[k] for k in sorted([rare, other]))

    entry: dict[str, Any] = {"from": derived.source if derived else name}
    if derived and derived.cuts:
        dropped = range(order.index(first), order.index(second))
        entry["cuts"] = [cut for k, cut in enumerate(derived.cuts) if k not in dropped]
    else:
        codes = dict(derived.levels) if derived else {level: (level,) for level in order}
        entry["levels"] = {
            f"{first} or {second}" if level == first else level: [
                *codes[level],
                *(codes[second] if level == first else ()),
            ]
            for level in order
            if level != second
        }
    opening = f"To merge {first!r} with {second!r},"
    if derived:
        return f"{opening} the line under [derive] becomes: {assignment(name, entry)}"
    new = f"{name}_merged"
    return f"{opening} use {new} for {name}, and add under [derive]: {assignment(new, entry)}"

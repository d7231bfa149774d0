"""Derived columns once more, after a source has been imputed.

`derived.py` makes them from a table's cells, and checks those. This makes the same columns from
values that have been read, in arrays of any shape.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.derive import Derive, Derived
from bfi_flower.tables.derived import Source, composite
from bfi_flower.tables.eligibility import ColumnReader, at_least


def remade(reader: ColumnReader, derive: Derive, given: Mapping[str, Source]) -> dict[str, Source]:
    """Return the `given` columns, and those of `derive`, which must be in the order of making."""
    known = dict(given)
    for name, each in derive.items():
        levels = reader.study.column(name).levels or ()
        if tree := each.arithmetic:
            x = tree.result(lambda node: known[node.column].values if node.column else None)
        else:
            x = _composite(reader, each, known) if each.criteria else _band_or_merged(each, known)
            made = each.made_levels or ("0", "1")  # [columns] can put them in another order
            order = np.array([*map((levels or made).index, made), np.nan])
            x = order[np.nan_to_num(x, nan=-1).astype(np.intp)]
        known[name] = Source(x, levels)
    return known


def _composite(reader: ColumnReader, derived: Derived, known: Mapping[str, Source]) -> Array:
    criteria = []
    for name, criterion in derived.criteria.items():
        source, gap = known[name], np.isnan(known[name].values)
        if source.levels:
            meets = _has_code(source, criterion.levels or ())
        else:
            meets = reader.for_criterion(name, criterion).meets(name, criterion, source.values)
        criteria.append((meets, gap))
    return composite(derived, criteria)


def _band_or_merged(derived: Derived, known: Mapping[str, Source]) -> Array:
    source = known[derived.inputs[0]]
    steps = [at_least(source.values, cut) for cut in derived.cuts]
    merged = [k * _has_code(source, codes) for k, (_, codes) in enumerate(derived.levels)]
    place = np.sum([*steps, *merged], axis=0)
    return np.where(np.isnan(source.values), np.nan, place)


def _has_code(source: Source, codes: Sequence[str]) -> Mask:
    return np.isin(source.values, [k for k, code in enumerate(source.levels) if code in codes])

"""Detects a row of totals, which would otherwise count as one patient with enormous values."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bfi_flower.models.linalg import Array, Index
from bfi_flower.tables.extents import Extent
from bfi_flower.tables.table import Table

_SUM = r"(grand |sub-?)?(totaal|totale?s?|totaux|totalt|sum|summe|somme|gesamt\w*|insgesamt)"
_MEAN = r"mean|average|avg|median|gemiddelde?|mittelwert|moyenne"
_LABEL = re.compile(rf"({_SUM}|{_MEAN})\s*(\(.*\))?[:.]?", re.IGNORECASE)
_SUBTOTAL = re.compile(rf"(.+ )?{_SUM}:?|{_SUM} .+", re.IGNORECASE)
TAIL = 200  # the last rows of a table, which are searched for a label
_FOOT = 5  # of those, the rows that may bear one
# A value that is the sum of `_SURE` others is taken for a total. The exception is a whole number
# under `_SMALL_COUNT` in the middle of the rows, since skewed counts can give that by chance.
_SURE = 12
_SMALL_COUNT = 1000


def labelled_totals(tail: Sequence[Sequence[Any]]) -> list[int]:
    """Which of a table's last rows begin with a word such as Total, counted back from the end.

    A word that also stands further up is a value of its column, as in a total gastrectomy.
    """
    firsts = {}
    for place, row in enumerate(tail, -len(tail)):
        filled = (cell for cell in row if isinstance(cell, str | int | float) and cell == cell)
        if first := next(filter(None, (str(cell).strip() for cell in filled)), None):
            firsts[place] = first
    words = list(firsts.values())
    foot = list(firsts.items())[-_FOOT:]
    return [place for place, word in foot if _LABEL.fullmatch(word) and words.count(word) == 1]


def names_a_total(site: str) -> bool:
    return bool(_SUBTOTAL.fullmatch(site))


def totals_problems(
    table: Table, values: Mapping[str, Array], site_of: Array | None = None
) -> list[str]:
    """Return a complaint for each row that is labelled as a total, or is the sum of others.

    A total that lacks some value is not reported, since it is dropped like any incomplete row.
    """
    count = len(table.rows)
    found = {count + place: "is labelled as a total" for place in table.totals if -place <= count}
    starts = [np.zeros(1, dtype=np.intp)]
    if site_of is not None:  # each site's block of rows may end in a subtotal
        blocks = np.flatnonzero(np.diff(site_of, prepend=-1) != 0)
        starts += [blocks] if 4 * len(blocks) < count else []
    for each in starts if count else ():
        for row, why in _sums(table, values, each).items():
            found.setdefault(row, why)
    columns = [*values.values(), *([] if site_of is None else [site_of])]
    return [
        f"Row {table.rows[row]} {why}, so it is no patient. Delete that row, and any other totals."
        for row, why in sorted(found.items())
        if table.rows[row] in table.faulty or not any(np.isnan(x[row]) for x in columns)
    ][:5]


def _may_hold_sum(extent: Extent | None) -> bool:
    if extent is None:
        return True
    far_off = abs(extent.total - 2 * extent.high) > 1e-5 * extent.high  # False with a gap
    return not (extent.low < 0 or far_off)


def _sums(table: Table, values: Mapping[str, Array], starts: Index) -> dict[int, str]:
    """Rows in which a value is the sum of the others in its block, and not by chance."""
    if len(starts) == 1 and starts[0] == 0:
        values = {name: x for name, x in values.items() if _may_hold_sum(table.extents.get(name))}
    ends = np.append(starts[1:], len(table.rows))
    addends: dict[int, dict[str, int]] = {}
    ordinary: set[int] = set()  # rows whose place and value would suit a patient
    for name, x in values.items():
        largest, total = np.fmax.reduceat(x, starts), np.add.reduceat(x, starts)
        if np.isnan(total).any():
            total = np.add.reduceat(np.where(np.isnan(x), 0, x), starts)
        for block in np.flatnonzero((largest > 0) & (abs(total - 2 * largest) <= 1e-6 * largest)):
            part = x[starts[block] : ends[block]]
            others = int(np.count_nonzero(part > 0)) - 1
            if others >= 2 and not (part < 0).any():
                place = int(np.nanargmax(part))
                addends.setdefault(starts[block] + place, {})[name] = others
                is_count = part[place] < _SMALL_COUNT and part[place].is_integer()
                if is_count and 0 < place < len(part) - _FOOT:
                    ordinary.add(starts[block] + place)
    return {
        row: f"holds the sum of the other rows in {' and '.join(map(repr, columns))}"
        for row, columns in addends.items()
        if table.rows[row] in table.faulty
        or (sum(columns.values()) >= _SURE and (len(columns) > 1 or row not in ordinary))
    }

"""How far one column is from its earlier self, once a shift, new units or new codes are undone."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from bfi_flower.disclosure.fingerprint import Fingerprint
from bfi_flower.disclosure.sketch import BUCKETS, buckets, gap, hashed
from bfi_flower.models.linalg import Index

_MOST_SWAPPED_CODES = 4
_MOST_NEW_CODES = 30
_USUAL_SHIFTS = range(-5, 6)  # years, mostly; for a format-1 entry, which has no `ends`


class ColumnGap(NamedTuple):
    rows: int  # at least so many rows differ
    chance: float  # that unrelated samples of patients would be this close
    recoded: bool


def column_gap(now: Fingerprint, then: Fingerprint, name: str) -> ColumnGap:
    counts, before = now.columns[name], then.columns[name]
    as_recorded = gap(counts, before)
    # Any recode fits a little better by luck, so one is believed only if it halves the gap.
    if as_recorded > 2 * abs(now.n - then.n):
        best = min(_recodes(now, then, name), key=lambda pair: gap(*pair), default=(counts, before))
        if 2 * gap(*best) < as_recorded:
            return ColumnGap(gap(*best), chance(*best), recoded=True)
    return ColumnGap(as_recorded, chance(counts, before), recoded=False)


def chance(a: Index, b: Index) -> float:
    """Roughly the probability that two samples of one population have histograms this close.

    A bucket's difference is about normal, and the sum of their sizes about gamma.
    """
    both = a + b
    variances = both * (1 - both / both.sum())
    mean = np.sqrt(2 / np.pi * variances).sum()
    if not mean:
        return 1.0
    variance = (
        2 * (1 - 2 / np.pi) * variances.sum()
    )  # twice, as what one bucket gains another loses
    observed = np.abs(a - b).sum() - abs(a.sum() - b.sum()) + 1
    return float(gammainc(mean**2 / variance, observed * mean / variance))


def _recodes(now: Fingerprint, then: Fingerprint, name: str) -> Iterator[tuple[Index, Index]]:
    """Today's histogram and the earlier one, under each recode that is worth a try."""
    counts, before = now.columns[name], then.columns[name]
    codes = max(np.count_nonzero(counts), np.count_nonzero(before))
    mostly_new = 2 * counts[before == 0].sum() > now.n
    # Values that hardly repeat are no codes: sorted, any two such columns would look alike.
    could_be_new_codes = mostly_new and codes <= min(_MOST_NEW_CODES, now.n / 2)
    if codes <= _MOST_SWAPPED_CODES or could_be_new_codes:
        yield np.sort(counts), np.sort(before)
    if codes <= _MOST_SWAPPED_CODES:
        return
    distinct, times = np.unique(now.values[name][:], return_counts=True)
    for factor, origin, target in _linear_maps(now.ends[name], then.ends.get(name)):
        with np.errstate(all="ignore"):
            mapped = (distinct - origin) * factor + target
        mapped[np.abs(mapped) < 1e-12 * abs(target)] = 0
        yield np.bincount(buckets(hashed(mapped)), times, BUCKETS).astype(np.intp), before


def _linear_maps(ends: list[float], before: list[float] | None) -> set[tuple[float, float, float]]:
    """Those that carry today's ends onto the earlier ones, though an extreme patient has left."""
    if not before or not ends:
        return {(1.0, 0.0, float(shift)) for shift in _USUAL_SHIFTS}
    maps = set()
    for side in (slice(len(ends) // 2), slice(len(ends) // 2, None)):
        maps |= {(1.0, 0.0, old - new) for new, old in product(ends[side], before[side])}
    for olds in (before, before[::-1]):  # the second for a reversed scale, as age and year of birth
        for low, high, first, last in product(ends[:2], ends[-2:], olds[:2], olds[-2:]):
            if high > low:
                maps.add(((last - first) / (high - low), low, first))
    return maps

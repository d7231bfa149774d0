"""Whether two sets of rows differ by only a few patients, whom two releases would reveal.

With patient ids that is counted. Without, it is inferred from the columns that both have, any of
which may have been rewritten. Rows pass as different only if some column says so, and the others
are no closer than chance would have them.
"""

from collections.abc import Iterator
from enum import Enum, auto
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc

from bfi_flower.disclosure.fingerprint import Fingerprint, joint_histogram
from bfi_flower.disclosure.patients import Patients
from bfi_flower.disclosure.sketch import BUCKETS, buckets, gap, hashed
from bfi_flower.models.linalg import Index

_MOST_SWAPPED_CODES = 4
_MOST_NEW_CODES = 30
_USUAL_SHIFTS = range(-5, 6)  # years, mostly; for a format-1 entry, which has no `ends`
_SUSPICIOUS = 0.01  # chances that unrelated patients would agree so well
_CERTAIN = 1e-6
_MANY_VALUES = 20  # a column needs so many to show that one set of rows holds another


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


class Relation(Enum):
    SAME = auto()  # the same patients; each shared column is as it was, or changed for many
    NEAR = auto()
    UNKNOWN = auto()  # they may be near
    APART = auto()


class Overlap(NamedTuple):
    relation: Relation
    rows: int = 0  # if NEAR: those removed, added or changed, whichever is most


def overlap(now: Fingerprint, then: Fingerprint, few: int) -> Overlap:
    """NEAR is a difference of 1 to `few` - 1. A larger `few` never lets more pass."""
    if now.exact == then.exact and now.columns.keys() == then.columns.keys():
        return Overlap(Relation.SAME)
    if not (now.n and then.n):  # in a trustee's sum, a site can send no rows or very few
        rows = now.n + then.n
        return Overlap(Relation.NEAR, rows) if 0 < rows < few else Overlap(Relation.APART)
    if ids := comparable_ids(now, then):
        return _by_ids(now, then, *ids, few)
    return _by_values(now, then, few)


def near_levels(now: Fingerprint, then: Fingerprint, few: int) -> list[tuple[str, int]]:
    """For two sets that are APART: the levels at which they differ by a few patients all the same.

    Without ids the rows are known by their place in the export. A new export may have another
    order, so the counts at the levels are compared too, where one set all but holds the other.
    """
    if not (now.levels and then.levels):
        return []
    small, large = sorted((now, then), key=lambda each: each.n)
    shared = [(small.columns[name], large.columns[name]) for name in _shared(now, then)]
    is_held = (
        not comparable_ids(now, then)
        and any(np.count_nonzero(x) >= _MANY_VALUES for x, _ in shared)
        and all(np.maximum(x - y, 0).sum() < min(few, small.n / 4) for x, y in shared)
    )
    return list(now.levels.few_apart(then.levels, by_counts=is_held))


def comparable_ids(now: Fingerprint, then: Fingerprint) -> tuple[Patients, Patients] | None:
    if now.patients and then.patients and now.patients.scheme == then.patients.scheme:
        return now.patients, then.patients
    return None


def evidence(now: Fingerprint, then: Fingerprint) -> tuple[bool, int]:
    """For two sets that count as the SAME: whether that is sure, and on how many columns it rests.

    Two sets of one size count as the same unless a column shows otherwise, which is no proof.
    """
    shared = _shared(now, then)
    if comparable_ids(now, then) or len(shared) == len(now.columns):
        return True, len(shared)
    gaps = [column_gap(now, then, name) for name in shared] if now.n else []
    return _combined_chance([x for x in gaps if not x.rows], len(gaps)) < _CERTAIN, len(shared)


def _by_ids(
    now: Fingerprint, then: Fingerprint, these: Patients, those: Patients, few: int
) -> Overlap:
    apart = these.apart(those)
    if 0 < apart < few:
        return Overlap(Relation.NEAR, apart)
    if apart:
        # An export may give the same patients new pseudonyms, so the values are heard too.
        if these.mostly_others(those):
            return _by_values(now, then, few, only_certain=True)
        return Overlap(Relation.APART)
    changed = {name: these.changed(those, name) for name in _shared(now, then)}
    near = [count for count in changed.values() if 0 < count < few]
    rewritten = [column_gap(now, then, name) for name, count in changed.items() if count >= few]
    # A column that was shifted for all but a few, or ids that only number the rows.
    near += [each.rows for each in rewritten if 0 < each.rows < few and each.chance < _CERTAIN]
    return Overlap(Relation.NEAR, max(near)) if near else Overlap(Relation.SAME)


def _by_values(
    now: Fingerprint, then: Fingerprint, few: int, only_certain: bool = False
) -> Overlap:
    """With `only_certain`, rows are APART unless it is certain that they are not."""
    growth = abs(now.n - then.n)
    if growth >= few:
        return Overlap(Relation.APART)
    if max(now.n, then.n) < few and not only_certain:  # any change here is one of a few rows
        changes = (gap(now.columns[name], then.columns[name]) for name in _shared(now, then))
        if rows := max([growth, *changes]):
            return Overlap(Relation.NEAR, rows)
    gaps = {name: column_gap(now, then, name) for name in _shared(now, then)}
    close = [each for each in gaps.values() if each.rows < few]
    whole, whole_chance = _whole_rows(now, then)
    if whole is not None and whole >= few:
        whole_chance = 1.0
    agreement = min(_combined_chance(close, len(gaps)), whole_chance)
    certain = agreement < _CERTAIN
    if only_certain and not certain:
        return Overlap(Relation.APART)

    recoded = any(each.recoded for each in gaps.values())
    rewritten = len(close) < len(gaps)
    many_rows_differ = whole is not None and whole >= few and not recoded
    alike = agreement < _SUSPICIOUS or _mostly_tight(close, len(gaps), growth)
    if (rewritten or many_rows_differ) and not alike:
        return Overlap(Relation.APART)

    rows = max([growth, *(each.rows for each in close)])
    if whole is not None and whole < few and not recoded:
        rows = max(rows, whole)
    one_column_changed = not growth and sum(each.rows > 0 for each in gaps.values()) == 1
    if one_column_changed and many_rows_differ:  # for many patients, though its counts hide that
        return Overlap(Relation.SAME)
    if rows:
        return Overlap(Relation.NEAR, rows) if certain else Overlap(Relation.UNKNOWN)
    unchanged = [name for name, each in gaps.items() if not each.rows]
    if few > 1 and _values_moved(now, then, unchanged):
        return Overlap(Relation.UNKNOWN)
    return Overlap(Relation.SAME)


def _shared(now: Fingerprint, then: Fingerprint) -> list[str]:
    return [name for name in now.columns if name in then.columns]


def _whole_rows(now: Fingerprint, then: Fingerprint) -> tuple[int | None, float]:
    """The gap between whole rows, and its chance, if today's rows have all the earlier columns."""
    if not then.columns.keys() <= now.columns.keys():
        return None, 1.0
    rows = joint_histogram([now.values[name] for name in then.columns], now.n)
    return gap(rows, then.rows), chance(rows, then.rows)


def _combined_chance(close: list[ColumnGap], columns: int) -> float:
    """Fisher's combination or Bonferroni's, whichever is less. The other columns count as 1."""
    if not close:
        return 1.0
    chances = np.maximum([each.chance for each in close], 1e-300)
    return float(min(gammaincc(columns, -np.log(chances).sum()), columns * chances.min()))


def _mostly_tight(close: list[ColumnGap], columns: int, growth: int) -> bool:
    """Columns of few values prove little, so it is enough that they look like a withdrawal.

    Half of the columns differ only by the rows that came or went, or all but one by hardly more.
    """
    nested = sum(each.rows == growth for each in close)
    nearly = sum(each.rows <= growth + 2 for each in close)
    return 2 * nested >= columns or nearly >= max(columns - 1, 1)


def _values_moved(now: Fingerprint, then: Fingerprint, names: list[str]) -> bool:
    """Whether columns with unchanged counts pair up otherwise, as after opposite corrections."""
    today, before = now.correlations_of(names), then.correlations_of(names)
    if today is None or before is None:
        return False
    # One patient moves a correlation by about 1 / n. Another export's rounding moves it far less.
    return bool((np.abs(np.abs(today) - np.abs(before)) > 1e-3 / now.n + 1e-9).any())

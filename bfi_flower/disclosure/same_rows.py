"""Whether a ledger entry rests on today's rows, although the last digits were read otherwise.

Before 3.1, pandas misreads the last digits of a number with more than 15 of them. The exact hash of
an unchanged export then differs from that in an entry of an earlier release, and so does that of a
DataFrame which a site's own function read with another pandas.

Taking two sets of rows for the same cannot leak, since the site then sends the stored bytes again.
"""

import numpy as np

from bfi_flower.disclosure.fingerprint import Fingerprint
from bfi_flower.disclosure.sketch import gap

_LAST_DIGITS = 1e-11  # the old parser's relative error is up to 1e-12
_CORRELATION = 1e-12  # one changed patient among ten million moves a correlation by 1e-7
_ON_A_BOUNDARY = 2  # rows whose last digits may decide how a value rounds to single precision


def same_rows(now: Fingerprint, then: Fingerprint) -> bool:
    """Whether all that the ledger keeps of the two agrees, but for the numbers' last digits."""
    if now.exact == then.exact:
        return True
    if now.n != then.n or now.columns.keys() != then.columns.keys():
        return False
    moved = gap(now.rows, then.rows)
    gaps = {name: gap(counts, then.columns[name]) for name, counts in now.columns.items()}
    if now.correlations is None or then.correlations is None:  # format 1 kept histograms alone
        return not moved and not any(gaps.values())
    if not (
        np.allclose(now.correlations, then.correlations, rtol=0, atol=_CORRELATION)
        and all(_same_range(ends, then.ends[name]) for name, ends in now.ends.items())
    ):
        return False
    # The histograms are in single precision. They may differ a little in a column whose
    # correlations would have shown a real change.
    watched = (np.abs(now.correlations) > 1e3 * _CORRELATION).sum(axis=1) > 1
    excused = sum(rows for rows, shows in zip(gaps.values(), watched, strict=True) if shows)
    return moved <= excused == sum(gaps.values()) <= _ON_A_BOUNDARY


def _same_range(now: list[float], then: list[float]) -> bool:
    """Only the lowest and the highest count, since a parser may read two neighbours as one."""
    if not (now and then):
        return now == then
    scale = _LAST_DIGITS * max(abs(now[0]), abs(now[-1]))
    return abs(now[0] - then[0]) <= scale and abs(now[-1] - then[-1]) <= scale

"""Codes for "not known" among a column's numbers, such as an age of 999."""

import re
from collections.abc import Callable

import numpy as np

from bfi_flower.models.linalg import Array

_CUSTOMARY = re.compile(r"-?(9+(\.9+)?|9+[5-8]|8{2,}|7{2,}|6{3,}|5{3,})|-[1-8]")
_UNKNOWN = re.compile(
    r"\b(unk|unknown|missing|refus\w*|declined|n/?a|n\.a|dk|no (answer|data|response|information)"
    r"|(not|don.?t|do not) (know|known|applicable|available|recorded|measured|done|asked|stated"
    r"|assessed|answered|reported|documented|collected|specified)|prefer not|onbekend|unbekannt"
    r"|keine angabe|fehlend|inconnue?|manquante?|desconocid[oa]"
    r"|sconosciut[oa]|okänd|uk[je]+nd?t)\b",
    re.IGNORECASE,
)
_FEWEST = 10  # other values, against which one can be far out
_MOST_CODES = 4  # at each end: 996, 997, 998 and 999


def means_unknown(label: str) -> bool:
    return bool(_UNKNOWN.search(label))


def is_customary(value: float) -> bool:
    """Whether this is one of the numbers that people pick for a code."""
    return bool(_CUSTOMARY.fullmatch(f"{value:.7g}"))


def could_be_code(value: float) -> bool:
    """Whether this value might be a code for "not known".

    This is a quick screen: a column has no `far_codes` unless its lowest or highest value passes.
    """
    if abs(value) < 1e5 and 0.11 < value % 1 < 0.89:  # no code is further from whole than 9.9
        return False
    return (abs(value) >= 50 and value % 1 == 0) or is_customary(value)


def far_codes(values: Array) -> list[float]:
    """The values at either end that look like codes, and stand well apart from all others."""
    if len(values) <= _FEWEST:
        return []
    high, low = _peeled(values, np.ndarray.max), _peeled(values, np.ndarray.min)
    if not high and not low:
        return []
    others = values[~np.isin(values, high + low)]
    if len(others) < _FEWEST:
        return []
    return sorted(_apart(values, high, others) + _apart(values, low, others))


def _peeled(values: Array, end: Callable[[Array], float]) -> list[float]:
    """Return the most extreme distinct values at one end, up to the first that can be no code."""
    found: list[float] = []
    while len(values) and len(found) < _MOST_CODES:
        outer = float(end(values))
        if not is_customary(outer):
            # Any other number must be whole, recur, and be the only suspect at its end.
            recurs = could_be_code(outer) and (values == outer).sum() >= 3
            return found or ([outer] if recurs else [])
        found.append(outer)
        values = values[values != outer]
    return found


def _apart(values: Array, suspects: list[float], others: Array) -> list[float]:
    """Return the suspects that a wide gap separates from the other values.

    `suspects` runs from the outermost inwards, and the inner ones may be real values.
    """
    low, high = float(others.min()), float(others.max())
    counts = [int(np.count_nonzero(values == code)) for code in suspects]
    for k in reversed(range(len(suspects))):
        code = suspects[k]
        count = max(counts[: k + 1])
        if _is_far(code, count, low, high, others):
            return suspects[: k + 1]
        low, high = min(low, code), max(high, code)
    return []


def _is_far(code: float, count: int, low: float, high: float, others: Array) -> bool:
    gap, width = max(code - high, low - code), high - low
    if width == 0 and abs(code) < 50:  # two values are a coding, such as -1 and 1
        return False
    if not is_customary(code):
        # A value that many rows share is more likely a limit, such as the end of follow-up.
        heap = 5 <= count < len(others) / 3 and gap > max(width / 2, 3 * float(others.std()))
        return (heap or gap > 5 * width) and len(np.unique(others[:1000])) >= _FEWEST
    if code < 0 <= low:  # the only negative value of a quantity that has none
        fine = len(np.unique(others[:1000])) >= _FEWEST
        return code <= -50 or gap > 2 * width or (count >= 3 and (gap >= 7 or (fine and low > 0)))
    if abs(code) < 10:  # a small count can be a 9
        return count >= 2 and gap > 1.5 * width
    if gap > max(width, abs(code) / 2):
        return True
    # Many equal values beyond the last real one are a code, since a real tail would thin out.
    nearby = int(np.count_nonzero(np.abs(others - code) < 1.25 * gap))
    return count >= 5 and count > nearby and gap > max(0.05 * abs(code), float(others.std()))

"""How far to trust the highest degree, by how it differs from those below.

The limits were set on generated federations.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bfi_flower.inference.posterior import Posterior

_WIDEST_GAP = 1.25  # standard errors; the distance from the pooled fit is mostly a fifth of it
_NARROW_GAP, _SHRINKS = 0.7, 3.0  # a gap between the two must be this many times below the last
_SD_CHANGE = {3: 0.22, 4: 0.25}


class Step(NamedTuple):
    """From one degree to the next; infinite if either has no minimum."""

    gap: float = np.inf  # the largest change of an estimate, in standard errors
    sd_change: float = np.inf  # the largest share by which one standard error exceeds the other


def step_to(degree: int, fits: Mapping[int, Posterior]) -> Step:
    if degree not in fits or degree - 1 not in fits:
        return Step()
    high, low = fits[degree], fits[degree - 1]
    gap = np.abs((high.theta - low.theta) / high.sd).max()
    return Step(float(gap), float(np.expm1(np.abs(np.log(high.sd / low.sd)).max())))


def is_doubtful(degree: int, fits: Mapping[int, Posterior]) -> bool:
    """Whether the fit of this degree may lie over half a standard error from the pooled one."""
    last, limit = step_to(degree, fits), _WIDEST_GAP
    if degree == 4:
        before = step_to(3, fits).gap
        limit = np.clip(before / _SHRINKS if np.isfinite(before) else 0.0, _NARROW_GAP, limit)
    return bool(last.gap > limit or last.sd_change > _SD_CHANGE[degree])

"""The public grid of values on which a column is counted for its median.

The study alone fixes it. Stored payloads and results depend on every detail.
"""

from functools import lru_cache
from math import floor, log10

import numpy as np

from bfi_flower.limits import MAX_MAGNITUDE
from bfi_flower.models.linalg import Array, Index
from bfi_flower.study.sections import Column

COUNTS, GAPS, OFF_GRID = "counts by value", "gaps", "off the grid"  # the names of the fields
_SCALES, _STEPS = 4, 200  # a declared centre gets so many steps, over so many scales on each side
# From where and in which steps the sizes run. They are closest where measurements are commonest.
_POSITIVE = {
    **{0.001: 0.0002, 0.005: 0.0005, 0.01: 0.002, 0.05: 0.005},
    **{0.1: 0.02, 0.5: 0.025, 1: 0.05, 2: 0.1, 20: 0.25, 50: 1, 200: 5, 500: 10, 1000: 100},
    **{5000: 500, 1e4: 1000, 3e4: 2500, 5e4: 5000, 1e5: 1e4, 3e5: 2.5e4},
}
_NEGATIVE = {0.1: 0.1, 2: 0.25, 5: 1, 20: 5, 100: 100}


@lru_cache(maxsize=256)
def value_grid(column: Column) -> Array:
    """Return round values, in rising order, which hold all whole numbers from -20 to 200.

    A column with a `range`, or with a `center` and `scale`, also gets even steps across that.
    """
    points = [np.zeros(1), _sizes(_POSITIVE, 1e6, 9), -_sizes(_NEGATIVE, 1000, 3)]
    if column.rescaled:
        reach = _SCALES * column.scale
        points.append(_even(column.center - reach, column.center + reach))
    grid = np.concatenate(points)
    if column.range:
        low, high = column.range
        grid = np.concatenate([grid, _even(low, high), column.range]).clip(low, high)
    return np.unique([float(f"{x:.12g}") for x in grid.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)])


def nearest(grid: Array, x: Array) -> Index:
    """Return the position of each value's nearest grid point.

    A value halfway between two goes to the one at an even position, so that none drifts upward.
    """
    halfway = (grid[1:] + grid[:-1]) / 2
    below, above = (np.searchsorted(halfway, x, side) for side in ("left", "right"))
    return np.where(below % 2 == 0, below, above)


def _sizes(steps: dict[float, float], end: float, last_power: int) -> Array:
    """The `steps` up to `end`, and a few round numbers in each power of ten on either side."""
    ends = [*list(steps)[1:], end]
    inner = [np.arange(a, b - steps[a] / 2, steps[a]) for a, b in zip(steps, ends, strict=True)]
    outer = np.outer(10.0 ** np.arange(-4, last_power), [1, 1.5, 2, 3, 5, 7]).ravel()
    return np.concatenate([*inner, outer[(outer < min(steps)) | (outer >= end)]])


def _even(low: float, high: float) -> Array:
    """At most `_STEPS` round steps between two values. None where floats cannot hold them."""
    least = high / _STEPS - low / _STEPS
    if not 1e-300 < least < 1e300 or least < 1e-11 * abs(low):
        return np.empty(0)
    unit = 10.0 ** floor(log10(least))
    step = next(unit * k for k in (1, 2, 5, 10) if unit * k >= least * (1 - 1e-9))
    return step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)

"""Strata in a Cox model: an event is compared only with those at risk in its own stratum."""

import numpy as np

from bfi_flower.families.inputs import Observations
from bfi_flower.models.linalg import Array, Index, Mask


def set_apart(stop: Array, entry: Array | None, strata: Index | None) -> tuple[Array, Array | None]:
    """Returns a stop and an entry for each row, such that the strata follow one another in time.

    The order within a stratum is kept, so the risk sets of these times are the stratified ones.

    >>> set_apart(np.array([5.0, 9.0, 5.0]), None, np.array([0, 0, 1]))
    (array([1., 2., 4.]), array([0., 0., 3.]))
    """
    if strata is None:
        return stop, entry
    times = [stop, np.full(len(stop), -np.inf) if entry is None else entry]
    distinct, ranks = np.unique(np.concatenate(times), return_inverse=True)
    shifted = ranks.reshape(2, -1) + strata * float(len(distinct))
    return shifted[0], shifted[1]


def compared(rows: Observations) -> Mask:
    """Returns the rows that share a risk set with another row. The others add nothing to a fit."""
    assert rows.stop is not None
    stop, entry = set_apart(rows.stop, rows.entry, rows.strata)
    assert entry is not None
    times = np.unique(stop[rows.y > 0])
    first, end = (np.searchsorted(times, each, "right") for each in (entry, stop))
    joining, leaving = (np.bincount(each, minlength=len(times) + 1) for each in (first, end))
    shared = np.append(0, np.cumsum(np.cumsum(joining - leaving) > 1))
    return shared[end] > shared[first]


def centred(X: Array, strata: Index | None, weights: Array) -> Array:
    """Returns X less its weighted mean in each stratum."""
    if strata is None:
        return X - weights @ X / (weights.sum() or 1.0)
    totals = np.bincount(strata, weights)
    sums = np.zeros((len(totals), X.shape[1]))
    np.add.at(sums, strata, weights[:, None] * X)
    return X - (sums / np.where(totals > 0, totals, 1)[:, None])[strata]

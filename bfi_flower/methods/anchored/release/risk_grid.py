"""Counts of patients on a public grid of risk. No study can change the grid."""

import numpy as np

from bfi_flower.models.linalg import Array

# Steps of 0.05 in the log odds, from a risk of 1 in 22,000 to as near certainty.
_STEP, BINS = 0.05, 400
LOG_ODDS = (np.arange(BINS) - (BINS - 1) / 2) * _STEP  # the middle of each bin


def risk_table(log_odds: Array, happened: Array) -> Array:
    """The counts by bin of the rows where `happened` is 0, and then of those where it is 1."""
    bins = np.clip(np.floor(log_odds / _STEP) + BINS // 2, 0, BINS - 1)
    return np.bincount((bins + BINS * happened).astype(np.intp), minlength=2 * BINS).astype(float)


def merge_sparse(table: Array, min_cell: int) -> Array:
    """Pool neighbouring bins until each holds `min_cell` patients, in each half by itself.

    A pool is put near its median bin, so that no outlying patient moves it.
    """
    halves = np.rint(table).reshape(2, BINS)
    return np.concatenate([_merged(counts, min_cell) for counts in halves])


def merge_keeping_auc(numbers: Array, min_cell: int) -> Array:
    """`merge_sparse` for a table with two more places: w times the AUC's loss by merging, and w.

    Pools in their median bins overlap less than their patients do, which at small sites would
    raise the AUC by about 0.02. The weight w is near the number of the rarer outcome.
    """
    table = np.rint(numbers[: 2 * BINS])
    merged = merge_sparse(table, min_cell)
    non_events, events = merged.reshape(2, BINS).sum(axis=1)
    if not (non_events and events):
        return np.append(merged, [0.0, 0.0])
    weight = non_events * events / (non_events + events)
    return np.append(merged, [weight * (grid_auc(table) - grid_auc(merged)), weight])


def grid_auc(table: Array) -> float:
    """Pairs within one bin count as half."""
    non_events, events = table.reshape(2, BINS)
    beaten = np.cumsum(non_events) - non_events / 2
    return float(events @ beaten / (events.sum() * non_events.sum()))


def _merged(counts: Array, min_cell: int) -> Array:
    merged, reached = np.zeros(BINS), np.cumsum(counts)
    total, placed = reached[-1], 0.0
    while total - placed >= min_cell:
        end = reached[np.searchsorted(reached, placed + min_cell)]
        if total - end < min_cell:
            end = total
        # A median between two patients goes to the one nearer the middle of them all.
        median = (placed + end) / 2 + (0.25 if placed + end < total else -0.25)
        merged[_blurred(counts, int(np.searchsorted(reached, median)), min_cell)] += end - placed
        placed = end
    return merged


def _blurred(counts: Array, place: int, min_cell: int) -> int:
    """`place`, rounded to a step within which `min_cell` patients lie around it.

    An anchor can give each patient a bin alone, and the median's would tell that one's outcome.
    """
    within = np.cumsum(np.bincount(np.abs(np.arange(BINS) - place), counts))
    step = 1 << int(np.searchsorted(within, min_cell)).bit_length()
    start = place - place % step
    return (start + min(start + step, BINS)) // 2

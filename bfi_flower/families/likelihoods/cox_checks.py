"""Harrell's concordance of a survival model."""

import numpy as np

from bfi_flower.models.linalg import Array, Index


def concordant_pairs(eta: Array, stop: Array, event: Array, entry: Array | None) -> Array:
    """Returns Harrell's counts: the pairs that η orders rightly (a tie as half), and all pairs.

    An event is compared with all who were then at risk and had no event at that time.
    """
    risk = np.unique(eta, return_inverse=True)[1]
    starts = np.empty(0) if entry is None else entry
    order = np.unique(np.append(stop, starts), return_inverse=True)[1]
    died = event > 0
    leaves = 2 * order[: len(stop)] + ~died  # at one time, events come before the censored
    counts = _among_later(leaves, risk, leaves[died], risk[died])
    if entry is not None:
        counts -= _among_later(2 * order[len(stop) :] + 1, risk, leaves[died], risk[died])
    return counts


def _among_later(times: Index, ranks: Index, at: Index, of_rank: Index) -> Array:
    """Over all (at, of_rank): the later rows of lower rank, a tie as half, and all later rows.

    The ranks below r fall into one block of 2^b ranks for each bit b of r, so n log² n steps do.
    """
    span = max(times.max(initial=0), at.max(initial=0)) + 1

    def later_in(blocks: Index, block: Index, after: Index) -> int:
        keys = np.sort(blocks * span + times)
        ends = np.searchsorted(keys, (block + 1) * span)
        return int((ends - np.searchsorted(keys, block * span + after, "right")).sum())

    lower = 0
    for bit in range(int(ranks.max(initial=0)).bit_length()):
        is_set = (of_rank >> bit) % 2 == 1
        lower += later_in(ranks >> bit, (of_rank[is_set] >> bit) - 1, at[is_set])
    tied = later_in(ranks, of_rank, at)
    return np.array([lower + tied / 2, later_in(np.zeros_like(ranks), np.zeros_like(at), at)])

"""What follows from adding and subtracting the sums over several sets of rows, or of sites."""

import numpy as np

from bfi_flower.models.linalg import Array


def novelty(overlaps: Array) -> Array:
    """For each set, in members, how much of it the sets before it cannot make up.

    `overlaps` counts the members that each two sets share. If adding and subtracting sets leaves
    just m members, then the last of those sets has a novelty of at most m. It is zero for a set
    that the earlier ones make up exactly.
    """
    rest, found = np.array(overlaps, dtype=float), np.zeros(len(overlaps))
    for j in range(len(rest)):
        if rest[j, j] > 1e-5:
            found[j] = rest[j, j]
            rest -= np.outer(rest[j], rest[j]) / rest[j, j]
    return found


def left_of_last(overlaps: Array) -> int:
    """Return the last set's novelty as a count, rounded up, to be held against `min_cell`."""
    return int(np.ceil(novelty(overlaps)[-1] - 1e-6))

"""Works out the sums for two checks of a survival model: proportional hazards and concordance."""

import numpy as np

from bfi_flower.families.likelihoods.partial import PartialLikelihood
from bfi_flower.models.linalg import Array, Index, gram


class CoxOverTime(PartialLikelihood):
    """Cox's model with the further terms x t, whose coefficients are zero if hazards are
    proportional (Grambsch and Therneau, 1994).
    """

    def extended(self, theta: Array, stop: Array) -> tuple[Array, Array]:
        """Returns the gradient and Hessian for the terms x and then x t, at (θ, 0).

        With V_j the covariance of x among those at risk at event j, the Hessian's blocks are
        Σ V_j, Σ t_j V_j and Σ t_j² V_j.
        """
        p, eta = len(theta), self._X @ theta + self._offset
        gradients, blocks = np.zeros((2, p)), np.zeros((3, p, p))
        for span in self._spans(eta, np.arange(len(eta)), 0, len(self._ties)):
            row_times = stop[span.rows]
            event_times = np.unique(row_times[span.died > 0])[span.time]
            powers = event_times[:, None] ** np.arange(3)
            expected, means = np.maximum(span.expected_sum(powers), 0), span.means()
            for k in range(3):
                blocks[k] += gram(span.X, expected[:, k]) - gram(means, span.mass * powers[:, k])
            for k in range(2):
                gradients[k] += (expected[:, k] - span.observed * row_times**k) @ span.X
        return gradients.ravel(), np.block([[blocks[0], blocks[1]], [blocks[1], blocks[2]]])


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

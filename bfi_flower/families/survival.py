"""What the proportional hazards models share, with or without a parametric baseline."""

from abc import abstractmethod

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.families.base import Family
from bfi_flower.families.inputs import Observations
from bfi_flower.families.likelihoods.hazard import HazardLikelihood
from bfi_flower.families.likelihoods.partial import PartialLikelihood
from bfi_flower.families.likelihoods.strata import set_apart
from bfi_flower.families.meat import Meat, leverages, trust
from bfi_flower.models.linalg import Array, Index, damped, gram, inverse

# Set on generated Cox and Weibull sites of 12 to 60 rows: 0 gave errors up to 12% too small, and
# 1 up to 23% too large.
_RESTORED_SHARE = 0.5


class Survival(Family):
    """A model of the time to an event. Its outcome is Surv(time, event), or has a start too."""

    has_baseline = is_log_linear = True
    ratio, size_name, event_levels = "hazard ratio", "event", ("0", "1")

    @abstractmethod
    def likelihood(
        self, rows: Observations, weights: Array | None = None
    ) -> HazardLikelihood | PartialLikelihood: ...

    @property
    def curve(self) -> str | None:
        """The hazard of one cause alone gives no chance of anything."""
        return None if self.settings.competing else "survival"

    def check_curve(self) -> None:
        if self.settings.competing and not self.curve:
            raise StudyError(
                "With competing causes, one cause's hazard gives neither survival nor risk. Drop "
                'the times, for relative hazards. For a patient\'s risk use family = "fine-gray", '
                "and for a group's give times under [describe]."
            )

    def expected(self, rows: Observations, theta: Array) -> Array:
        return self.likelihood(rows).scores(theta).weights

    def concordance(self, rows: Observations, eta: Array) -> Array:
        """Returns how many pairs of patients η orders rightly, and how many can be compared."""
        assert rows.stop is not None
        stop, entry = set_apart(rows.stop, rows.entry, rows.strata)
        return concordant_pairs(eta, stop, rows.y, entry)

    def meat(self, rows: Observations, theta: Array, Lambda: Array) -> tuple[Meat, Array]:
        """A patient's scores are summed over their rows.

        While events are rare, the overfit takes about as much from the curvature as from the
        meat. What is restored beyond that grows with the chance of an event.
        """
        likelihood, (patients, spells) = self.likelihood(rows), rows.groups()
        H, (gradients, w) = likelihood.derivatives(theta)[2], likelihood.scores(theta)
        gradients, expected = patients.sums(gradients), patients.sums(w)
        z, divisor = likelihood.directions(theta), np.where(expected > 0, expected, np.inf)
        if patients.repeats:
            z = patients.sums(w[:, None] * z) / divisor[:, None]
        h = leverages(z, expected, inverse(damped(H + Lambda, 1e-12)))
        restored = _RESTORED_SHARE * expected * h * -np.expm1(-expected)
        excess = gradients.T @ gradients + gram(z, restored) - H
        weights = spells.spread(spells.sums(rows.y - w) ** 2)
        weights += w * patients.to_rows(restored / divisor)
        return Meat(trust(patients.count(rows.y), len(H)) * excess), weights

    def information(self, n: float, events: float, curvature: float) -> float:
        return events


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

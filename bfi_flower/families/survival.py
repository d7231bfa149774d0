"""What the proportional hazards models share, with or without a parametric baseline."""

from abc import abstractmethod

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.families.base import Family
from bfi_flower.families.inputs import Observations
from bfi_flower.families.likelihoods.cox_checks import concordant_pairs
from bfi_flower.families.likelihoods.hazard import HazardLikelihood
from bfi_flower.families.likelihoods.partial import PartialLikelihood
from bfi_flower.families.likelihoods.strata import set_apart
from bfi_flower.families.meat import Meat, leverages, trust
from bfi_flower.models.linalg import Array, damped, gram, inverse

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

"""Fine and Gray's model of one cause's cumulative incidence, with competing causes."""

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.families.cox import Cox
from bfi_flower.families.inputs import Observations
from bfi_flower.families.likelihoods.partial import PartialLikelihood
from bfi_flower.families.likelihoods.subdistribution import Staying, SubdistributionLikelihood
from bfi_flower.models.linalg import Array


class FineGray(Cox):
    """Each site keeps its own baseline, and estimates its own distribution of censoring."""

    name, title = "fine-gray", "a Fine-Gray model with the baseline and censoring of each site"
    ratio, hazard_name = "subdistribution hazard ratio", "subdistribution hazard"
    note = "Each site keeps its baseline, so the model gives no curve of incidence."
    takes_strata = False
    errors = "robust"  # with its weights, the curvature alone is not the variance of the score

    @property
    def curve(self) -> str:
        return "incidence"

    def describe_causes(self, others: str) -> str:
        return f"The model is of its cumulative incidence, with which {others} competes."

    def check_outcome(self, has_entry: bool) -> None:
        if not self.settings.competing:
            raise StudyError(
                f"The {self.name} family needs a status with three levels or more under [columns], "
                "the first for censored, and the event as cause under [survival]. Without "
                'competing causes use family = "cox".'
            )
        if has_entry:
            raise StudyError(
                f"The {self.name} family takes Surv(time, status) only. For late entry or "
                'covariates that change, use family = "cox" with the same cause.'
            )

    def check_treatment(self) -> None:
        raise StudyError(
            f"[treatment] does not cover the {self.name} family. Put the treatment and the "
            'covariates in the formula, or use family = "cox" for a cause-specific hazard ratio.'
        )

    def staying(self, rows: Observations) -> Staying:
        return Staying(rows)

    def likelihood(self, rows: Observations, weights: Array | None = None) -> PartialLikelihood:
        return SubdistributionLikelihood(rows, weights, efron=self.settings.ties != "breslow")

    def concordance(self, rows: Observations, eta: Array) -> Array:
        """A patient with a competing event never has the event (Wolbers and others, 2009)."""
        assert rows.stop is not None and rows.competing is not None
        never = np.where(rows.competing, np.inf, rows.stop)
        return super().concordance(rows._replace(stop=never), eta)

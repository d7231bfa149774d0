"""Cox's model, in which each site keeps a baseline hazard of its own."""

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.families.base import RowWeights
from bfi_flower.families.inputs import Observations
from bfi_flower.families.likelihoods.partial import PartialLikelihood
from bfi_flower.families.likelihoods.subdistribution import Staying
from bfi_flower.families.survival import Survival
from bfi_flower.families.working_prior import Problem
from bfi_flower.models.linalg import Array


class Cox(Survival):
    name, title, setting = "cox", "a Cox model stratified by site", "ties"
    note = "Each site keeps its baseline hazard, so the model gives no survival curve."
    least_events, overshoot = 1, 0.54
    takes_strata = True

    @property
    def curve(self) -> str | None:
        return None if self.settings.stratified else super().curve

    def describe(self, formula: str, *details: str) -> str:
        ties = (self.settings.ties or "efron").capitalize()
        return super().describe(formula, f"{ties}'s method for ties", *details)

    def likelihood(self, rows: Observations, weights: Array | None = None) -> PartialLikelihood:
        assert rows.stop is not None
        X, efron = np.asarray(rows.X), self.settings.ties != "breslow"
        return PartialLikelihood(
            X, rows.stop, rows.y, rows.entry, rows.offset, weights, efron=efron, strata=rows.strata
        )

    def staying(self, rows: Observations) -> Staying | None:
        """Returns the weights of the patients who stay at risk after their follow-up, if any do."""
        return None

    def adapt_prior(self, problem: Problem, rows: Observations) -> None:
        """The prior for the columns is all that this model needs."""

    def row_weights(self, rows: Observations, theta: Array) -> RowWeights:
        # The weights depend on X through x'β alone, which spares a copy.
        expected = self.expected(rows._replace(X=(rows.X @ theta)[:, None]), np.ones(1))
        spells = rows.groups()[1]
        return RowWeights(expected, spells.spread(spells.sums(rows.y - expected)), [])

    def check_curve(self) -> None:
        super().check_curve()
        if self.settings.stratified:
            raise StudyError(
                "A Cox model with strata() has no common baseline, and so no survival curve. Drop "
                "the times, or make that column a covariate."
            )
        raise StudyError(
            f"The {self.name} family has no {self.curve} curve. Drop the times, or get its "
            "baseline with: bfi-flower follow-up --times"
        )

    def check_baseline(self) -> None:
        if not self.curve:
            self.check_curve()

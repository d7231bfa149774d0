"""The [treatment] table of a follow-up study."""

from typing import Self

from pydantic import Field, model_validator

from bfi_flower.study.settings import Section

# Trimming much more would turn the weights into a step, which can split off chosen patients.
_MOST_TRIM = 0.1


class Treatment(Section):
    column: str
    propensity: str | None = None  # the formula whose coefficients [anchor] holds
    probability: float | None = Field(default=None, gt=0, lt=1)  # of treatment, in a trial
    trim: float = Field(default=0.0, ge=0, le=_MOST_TRIM)  # propensities stay this far from 0 and 1

    @model_validator(mode="after")
    def _one_source_of_weights(self) -> Self:
        if (self.propensity is None) == (self.probability is None):
            raise ValueError(
                f'give either a model, as propensity = "{self.column} ~ age + sex", or the '
                "chance of treatment in a trial, as probability = 0.5."
            )
        if self.trim and self.propensity is None:
            raise ValueError("a trial has no extreme weights to trim. Remove trim.")
        return self

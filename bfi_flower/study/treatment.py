"""The [treatment] table of a follow-up study."""

from pydantic import Field

from bfi_flower.study.settings import Section


class Treatment(Section):
    column: str
    propensity: str | None = None  # the formula whose coefficients [anchor] holds
    probability: float | None = Field(default=None, gt=0, lt=1)  # of treatment, in a trial

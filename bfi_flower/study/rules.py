"""The settings of the disclosure rules: [policy] in a site file, and a study's trustee policy."""

from collections.abc import Mapping
from math import inf
from typing import Any, Literal

from pydantic import Field, model_validator

from bfi_flower.study.settings import Section

_PRESETS: dict[str, dict[str, Any]] = {
    "strict": {
        "min_rows": 30,
        "min_cell": 5,
        "pairs": True,
        "max_parameters_per_row": 0.1,
        "max_leverage": 0.9,
        "min_noise": 1,
    },
    "none": {
        "min_rows": 1,
        "min_cell": 1,
        "pairs": False,
        "max_parameters_per_row": None,
        "max_leverage": None,
    },
}


class Policy(Section):
    """The thresholds of the disclosure rules: those of a preset, and any that override them."""

    preset: Literal["default", "strict", "none"] = "default"
    min_rows: int = Field(default=10, ge=1)
    min_cell: int = Field(default=3, ge=1)
    pairs: bool = False
    max_parameters_per_row: float | None = Field(default=0.33, gt=0)
    max_leverage: float | None = Field(default=0.95, gt=0, le=1)
    min_noise: float = Field(default=0, ge=0)  # the least `noise` of a study with a trustee
    pooled: bool = True  # in trustee mode, a site leaves these rules to the trustee

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, given: Any) -> Any:
        given = {"preset": given} if isinstance(given, str) else given
        if not isinstance(given, Mapping):
            return given
        return {**_PRESETS.get(str(given.get("preset")), {}), **given}

    def at_least_as_strict_as(self, other: "Policy") -> bool:
        """Whether these rules refuse all the rows that `other` does.

        `min_noise` is not compared, since each party holds it against the study's own `noise`.
        """
        return (
            self.min_rows >= other.min_rows
            and self.min_cell >= other.min_cell
            and (self.pairs or not other.pairs or other.min_cell == 1)
            and (self.max_parameters_per_row or inf) <= (other.max_parameters_per_row or inf)
            and (self.max_leverage or 1) <= (other.max_leverage or 1)
        )

    @property
    def leverage_limit(self) -> float | None:
        """The largest leverage allowed, or None if the rule is off.

        TOML has no null, so a site file turns the rule off with `max_leverage = 1`.
        """
        return None if self.max_leverage == 1 else self.max_leverage

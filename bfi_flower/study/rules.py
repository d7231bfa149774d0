"""The settings of the disclosure rules: [policy] in a site file, and a study's trustee policy."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, model_validator

from bfi_flower.study.settings import Section

_PRESETS: dict[str, dict[str, Any]] = {
    "strict": {"min_rows": 30, "min_cell": 5, "pairs": True, "max_parameters_per_row": 0.1},
    "none": {"min_rows": 1, "min_cell": 1, "pairs": False, "max_parameters_per_row": None},
}


class Policy(Section):
    """A preset, with any rule set otherwise."""

    preset: Literal["default", "strict", "none"] = "default"
    min_rows: int = Field(default=10, ge=1)
    min_cell: int = Field(default=3, ge=1)
    pairs: bool = False
    max_parameters_per_row: float | None = Field(default=0.33, gt=0)
    pooled: bool = True  # in trustee mode, a site leaves these rules to the trustee

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, given: Any) -> Any:
        given = {"preset": given} if isinstance(given, str) else given
        if not isinstance(given, Mapping):
            return given
        return {**_PRESETS.get(str(given.get("preset")), {}), **given}

"""A change of units, for a site that records a column otherwise than the study does."""

from typing import Self

from pydantic import Field, model_validator

from bfi_flower.models.linalg import Array
from bfi_flower.study.settings import Section


class Convert(Section):
    """One entry of [convert] in a site file: value * multiply / divide + add."""

    multiply: float = Field(default=1.0, gt=0)
    divide: float = Field(default=1.0, gt=0)
    add: float = 0.0

    @model_validator(mode="after")
    def _says_how(self) -> Self:
        if not self.model_fields_set:
            raise ValueError("give multiply, divide or add, as in { divide = 18 }.")
        return self

    def __call__(self, values: Array) -> Array:
        return values * self.multiply / self.divide + self.add

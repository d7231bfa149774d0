"""The family of fits that the user brings as arrays. It has no likelihood here."""

from typing import Any, NoReturn

from bfi_flower.errors import DataError
from bfi_flower.families.base import Family


class Custom(Family):
    name, title = "custom", "a parametric model"

    def describe(self, formula: str, *details: str) -> str:
        return self.title

    def information(self, n: float, events: float, curvature: float) -> float:
        return n / 2

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise DataError("A custom model has no likelihood here. Use combine_arrays.")

    likelihood = adapt_prior = row_weights = meat = _refuse

"""The family of fits that the user brings as arrays. It has no likelihood here."""

from math import inf
from typing import Any, NoReturn

from bfi_flower.errors import DataError, StudyError
from bfi_flower.families.base import Family


class Custom(Family):
    name, title = "custom", "a parametric model"
    usual_weight = inf  # so that no curvature passes for that of many rows

    def describe(self, formula: str, *details: str) -> str:
        return self.title

    def describe_prior(self, clause: str) -> str:
        return ""

    def shown_formula(self, formula: str) -> str:
        return ""

    def check_rows(self, purpose: str) -> None:
        raise StudyError(f"A result from plain arrays has no model to {purpose}.")

    def information(self, n: float, events: float, curvature: float) -> float:
        return n / 2

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise DataError("A custom model has no likelihood here. Use combine_arrays.")

    likelihood = adapt_prior = row_weights = meat = _refuse

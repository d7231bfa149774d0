"""Who merges the sparse cells of a table, and what that means for its accuracy."""

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study


class Merger:
    """Each site merges its own cells, under rules of its own and unaware of the other sites."""

    min_cell, largest_min_cell = Policy().min_cell, 60  # the likely one, and the most in use
    few_in_a_group = 10  # with fewer at a site, hiding its extremes pulls the quartiles inward
    where, or_else = " at some sites", ""  # for the warning on a table that has fallen back

    def tables(self, sites: int, sums: int = 1) -> int:
        """How many tables were merged apart, if so many sites stand in so many sums."""
        return sites

    def uncorrected(self, blur: Array) -> Array:
        """The part of a life table's `blur` that its correction for the merging cannot know."""
        return blur

    def at_risk_elsewhere(self, exposed: Array) -> Array:
        """What a site adds to its own patients at risk, since its last few are not the study's.

        Where its follow-up ends before the last time, that of other sites presumably goes on.
        """
        return 1 + (exposed[-2] == 0) * np.maximum(np.maximum.accumulate(exposed) / 3 - exposed, 0)


class _Trustee(Merger):
    """The trustee merges the cells of the sum, and so knows all the patients."""

    few_in_a_group, where, or_else = 0, "", ", or at so few sites,"

    def __init__(self, rules: Policy) -> None:
        self.min_cell = self.largest_min_cell = rules.min_cell

    def tables(self, sites: int, sums: int = 1) -> int:
        return sums

    def uncorrected(self, blur: Array) -> Array:
        return np.zeros_like(blur)

    def at_risk_elsewhere(self, exposed: Array) -> Array:
        return np.zeros_like(exposed)


def merger_of(study: Study) -> Merger:
    return _Trustee(study.trustee.rules) if study.has_trustee else Merger()

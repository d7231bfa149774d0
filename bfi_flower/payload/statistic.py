"""The one way to declare numbers that leave a site."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

Count = tuple[str, np.ndarray]  # what is counted, in words, and the count in each cell
Weighting = Callable[[Values, Array, SiteFit], Array]  # a weight for each row of the design


class Statistic(ABC):
    """The payload, `site check`, the masks and the rules all follow from these four answers.

    `recipe.py` chooses the statistics of a study, so none of them asks whether it is wanted.
    """

    at_local_estimate = False  # whether it weighs the rows as the site's own fit does

    @abstractmethod
    def fields(self, study: Study) -> list[Field]:
        """What it sends. Where the channel sums over sites, each field must add up."""

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        """The numbers of those of its fields that have no `value`, from a site's rows."""
        return {}

    def weightings(self, study: Study) -> dict[str, Weighting]:
        """By name, the weights w of each sum of w xx' that it releases. No row may dominate one."""
        return {}

    def counts(self, study: Study, values: Values, X: Matrix) -> Iterator[Count]:
        """The tables of patients that it exposes, to which `min_cell` applies."""
        return iter(())

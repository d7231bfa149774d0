"""What a result holds about its errors, beyond the covariance (docs/methods/uncertainty.md)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np
from pydantic import NonNegativeFloat

from bfi_flower.inference.heterogeneity import LocalEstimates, QTest
from bfi_flower.inference.random_effects import RandomEffects
from bfi_flower.inference.stored import Stored
from bfi_flower.models.linalg import Array


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Empty for the closed forms with the model's own errors."""

    dispersion: NonNegativeFloat | None = None  # Pearson's χ²/df, for counts under robust errors
    # The degrees of freedom of Student's t. It is None where the intervals are normal.
    df: Annotated[Array, Stored("parameters", lowest=0)] | None = None
    # The robust variance over the model's variance, within sites.
    inflation: Annotated[Array, Stored("terms", lowest=0)] | None = None
    tests: Mapping[str, QTest] = field(default_factory=dict)  # these replace Cochran's Q
    random: RandomEffects | None = None

    def widen(self, local: LocalEstimates) -> LocalEstimates:
        """The sites' own estimates with robust errors, and so Cochran's Q with them too."""
        if self.inflation is None:
            return local
        factor = np.sqrt(self.inflation)
        return replace(local, sd=local.sd * factor, rest_sd=local.rest_sd * factor)

    def deflate(self, test: QTest, term: int | None = None) -> QTest:
        """A test made with the model's errors, of that term or of all, with robust ones."""
        if self.inflation is None:
            return test
        factor = self.inflation.mean() if term is None else self.inflation[term]
        return QTest(float(test.Q / factor), test.df)

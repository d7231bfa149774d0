"""What a result holds about its errors, beyond the covariance (docs/uncertainty.md)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from bfi_flower.inference.heterogeneity import LocalEstimates, QTest
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.random_effects import RandomEffects
from bfi_flower.models.linalg import Array


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Empty for the closed forms with the model's own errors."""

    dispersion: float | None = None  # Pearson's χ²/df, for counts under robust errors
    df: Array | None = None  # of Student's t, by parameter; None where intervals are normal
    inflation: Array | None = None  # by term: robust over model variance, within sites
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

    def to_json(self) -> dict[str, Any]:
        """Plain data for `from_json`, without what is empty."""
        document = {
            "dispersion": self.dispersion,
            "df": None if self.df is None else self.df.tolist(),
            "inflation": None if self.inflation is None else self.inflation.tolist(),
            "tests": {term: [test.Q, test.df] for term, test in self.tests.items()} or None,
            "random": self.random and self.random.to_json(),
        }
        return {name: value for name, value in document.items() if value is not None}

    @classmethod
    def from_json(cls, document: Mapping[str, Any], posterior: Posterior) -> Self:
        """Raises LookupError, TypeError, AttributeError or ValueError if it is damaged."""

        def positive(name: str, *shape: int) -> Array | None:
            if name not in document:
                return None
            numbers = np.array(document[name], dtype=float).reshape(shape)
            if not (np.isfinite(numbers) & (numbers >= 0)).all():
                raise ValueError(f"{name} is impossible")
            return numbers

        dispersion, random = positive("dispersion"), document.get("random")
        tests = document.get("tests", {})
        if not set(tests) <= set(posterior.layout.terms):
            raise ValueError("a test is of no term")
        return cls(
            dispersion=None if dispersion is None else float(dispersion),
            df=positive("df", len(posterior.theta)),
            inflation=positive("inflation", len(posterior.layout.terms)),
            tests={term: QTest(float(Q), int(df)) for term, (Q, df) in tests.items()},
            random=None if random is None else RandomEffects.from_json(random, posterior),
        )

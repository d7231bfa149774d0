"""What the families of counts share."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from bfi_flower.families.base import Family
from bfi_flower.models.linalg import Array, Mask


class Counts(Family):
    """The outcome is a whole number from 0, and its mean is exp η."""

    ratio = "rate ratio"

    def impossible(self, y: Array, stop: Array | None) -> Iterator[tuple[Mask, str]]:
        yield (y < 0) | (y > np.floor(y)), "a count must be a whole number from 0. Correct it."

    def log_constant(self, y: Array) -> float:
        return -float(gammaln(y + 1).sum())

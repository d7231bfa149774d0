"""One site's fit: all that the coordinator ever learns about that site."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.limits import MAX_MAGNITUDE
from bfi_flower.models.linalg import Array, is_positive_definite

# In a linear fit's `sums`: Z'[X y], for the columns Z of the per-site coefficients. It is not sent.
OWN_PRODUCTS = "own products"
# In `sums` too, and not sent: the sandwich variances of per-site terms that a result lacks.
OWN_ROBUST = "own robust variances"


@dataclass(frozen=True, eq=False)
class Moments:
    """theta_2: the mean and covariance (divisor n) of the columns.

    A stand-in also takes X'y, and the rounded skewness and kurtosis of each numeric source column.
    """

    mean: Array
    cov: Array
    Xty: Array | None = None
    skewness: Array | None = None
    kurtosis: Array | None = None


@dataclass(frozen=True, eq=False)
class SiteFit:
    site: str
    terms: tuple[str, ...]
    theta_hat: Array
    A_hat: Array
    Lambda: Array
    n: int  # patients; where no id tells them apart, each row counts as one
    events: int = 0  # survival families only; a patient can have several
    moments: Moments | None = None
    model_digest: str = ""
    notes: tuple[str, ...] = ()  # for the steward; they are not sent
    sums: Mapping[str, Array] = field(default_factory=dict)  # further numbers, by field name

    def validate(self) -> None:
        d = len(self.terms)
        arrays = [self.theta_hat, self.A_hat, self.Lambda]
        if [array.shape for array in arrays] != [(d,), (d, d), (d, d)]:
            raise DataError(f"theta_hat needs {d} entries, and A_hat and Lambda {d} by {d}")
        if self.moments:
            arrays += [array for array in vars(self.moments).values() if array is not None]
        if not all((np.abs(array) < MAX_MAGNITUDE).all() for array in arrays):
            raise DataError("it holds a number that is not finite")
        if not is_positive_definite(self.A_hat):
            raise DataError("its A_hat is not symmetric and positive definite")
        if min(self.events, self.n) < 0:
            raise DataError("its counts are impossible")
        if self.moments and (np.diag(self.moments.cov) < 0).any():
            raise DataError("it holds a negative variance")

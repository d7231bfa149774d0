"""The linear model with per-site terms, from sums in which no site's own terms can be seen.

Each site takes its own terms out under a flat prior, which needs no error variance. Their true
prior then enters to first order: as a penalty on where that flat fit puts them.
"""

from dataclasses import dataclass, field

import numpy as np

from bfi_flower.models.gaussian import Gaussian
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.models.solver import Derivatives


@dataclass(frozen=True)
class Within:
    products: Array  # [X y]'[X y] over the shared terms, about the site's own fit of each column
    penalty: Array  # of (β, -1): twice the negative log prior of the site's own terms
    pull: float  # times the error variance, the share of the own terms that is the prior's


def within_site(X: Array, y: Array, own: Mask, prior: Array) -> Within:
    """`own` marks the columns of X whose terms are per site, and `prior` is their precision."""
    root = np.linalg.cholesky(prior)
    Z = np.linalg.solve(root, X[:, own].T).T  # so that the prior is the identity
    basis, sizes, _ = np.linalg.svd(Z, full_matrices=False)
    informed = sizes > 1e-10 * sizes.max(initial=0)
    basis, sizes = basis[:, informed], sizes[informed]
    along = np.column_stack([(basis.T @ X)[:, ~own], basis.T @ y])
    products = np.zeros((along.shape[1],) * 2)
    for rows in row_blocks(*X.shape):
        rest = np.column_stack([X[rows][:, ~own], y[rows]]) - basis[rows] @ along
        products += rest.T @ rest
    fitted = along / sizes[:, None]
    return Within(products, fitted.T @ fitted, float((sizes**-2.0).sum()))


@dataclass
class WithinSites(Gaussian):
    """The likelihood of the shared terms, from the sums of `Within` over sites."""

    penalty: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def derivatives(self, theta: Array) -> Derivatives:
        value, gradient, H = super().derivatives(theta)
        at = np.append(theta[:-1], -1.0)
        pull = self.penalty @ at
        gradient[:-1] += pull[:-1]
        H[:-1, :-1] += self.penalty[:-1, :-1]
        return value + float(at @ pull) / 2, gradient, H

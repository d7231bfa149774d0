"""The linear model with per-site terms, from sums in which no site's own terms can be seen.

Each site takes its own terms out under a flat prior, which needs no error variance. Their true
prior then enters to first order: as a penalty on where that flat fit puts them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.models.solver import Derivatives

_MOST_PULL = 0.05  # beyond this share, the first order would be further off than a flat prior


def within_site(X: Array, y: Array, own: Mask, prior: Array) -> dict[str, Array]:
    """`own` marks the columns of X whose terms are per site, and `prior` is their precision.

    Returns these numbers:

    - products: [X y]'[X y] over the shared terms, about the site's own fit of each column.
    - penalty: as a quadratic form of (β, -1), twice the negative log prior of the own terms.
    - pull: times the error variance, the share of the own terms that is the prior's.
    """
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
    pull = (sizes**-2.0).sum(keepdims=True)
    return {"products": products, "penalty": fitted.T @ fitted, "pull": pull}


@dataclass
class WithinSites(LeastSquares):
    """The likelihood of the shared terms, from the sums of `within_site` over sites."""

    penalty: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def derivatives(self, theta: Array) -> Derivatives:
        value, gradient, H = super().derivatives(theta)
        at = np.append(theta[:-1], -1.0)
        pull = self.penalty @ at
        gradient[:-1] += pull[:-1]
        H[:-1, :-1] += self.penalty[:-1, :-1]
        return value + float(at @ pull) / 2, gradient, H


def linear_sums(sums: Sequence[Mapping[str, Array]]) -> list[LeastSquares]:
    """The likelihood of each sum of sites. Without its `penalty`, own terms have a flat prior."""
    plain = [LeastSquares.from_cross_products(int(each["n"][0]), each["products"]) for each in sums]
    variance = _variance(plain)
    found = []
    for likelihood, each in zip(plain, sums, strict=True):
        if "penalty" in each and variance * each["pull"][0] < _MOST_PULL * each["sites"][0]:
            likelihood = WithinSites(
                **vars(likelihood) | {"pull": each["pull"][0]}, penalty=each["penalty"]
            )
        found.append(likelihood)
    return found


def set_by_prior(sums: Sequence[LeastSquares]) -> Array:
    """For each sum of sites, how many of its per-site coefficients the prior determines."""
    return _variance(sums) * np.array([each.pull or 0.0 for each in sums])


def parabolas(sums: Sequence[LeastSquares], with_variance: bool) -> Array:
    """As the closed forms would take them, at the pooled error variance: for a start and checks."""
    variance, found = _variance(sums), []
    for each in sums:
        M = each.cross_products() / variance
        if with_variance:
            M = np.insert(np.insert(M, -1, 0.0, axis=0), -1, 0.0, axis=1)
            at = np.array([1.0, np.log(variance)])
            M[-2:, -2:] += np.outer(at, at) * each.n / 2
        found.append(M)
    return np.array(found)


def _variance(sums: Sequence[LeastSquares]) -> float:
    rss, total = sum(each.rss for each in sums), sum(each.cross_products()[-1, -1] for each in sums)
    if not rss > 1e-14 * total:
        raise FitError(
            "The linear model fits the pooled rows perfectly, or the outcome's mean dwarfs its "
            "spread. Drop the term that gives the outcome away, or give the outcome a center.",
            code="perfect_fit",
        )
    return rss / sum(each.n for each in sums)

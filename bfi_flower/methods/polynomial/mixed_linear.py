"""The linear model with a random intercept, exactly, for each ratio r of its sd to the error sd.

A site's rows have covariance s² V, with V = I + r² 11'. Its REML likelihood needs only
[X y]'V⁻¹[X y], log det V and n, and these add up over sites.
"""

from collections.abc import Sequence

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import part
from bfi_flower.methods.exact_linear.least_squares import linear_map
from bfi_flower.methods.polynomial.site_sd import Minimum
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.triangles import square, triangle

_COLLINEAR = 1e-12  # an eigenvalue of a correlation matrix that is rounding error


def size(shared: int) -> int:
    """The numbers for one ratio. Of the `shared` terms, the variance's place is taken by y."""
    return 2 + shared * (shared + 1) // 2


def site_numbers(X: Array, y: Array, own: Mask, ratios: Sequence[float]) -> Array:
    """For each ratio: the degrees of freedom, the log determinant, and the cross-products.

    Own terms are integrated out under a flat prior.
    """
    Z, n = np.column_stack([X, y]), len(y)
    mean = Z.mean(axis=0)
    Z -= mean
    within = Z.T @ Z
    basis = _orthonormal(part(within + n * np.outer(mean, mean), own, own))
    numbers = []
    for ratio in ratios:
        inflation = 1 + n * ratio**2
        products = within + n / inflation * np.outer(mean, mean)
        of_own = basis.T @ part(products, own, own) @ basis
        cross = basis.T @ part(products, own, ~own)
        rest = part(products, ~own, ~own) - cross.T @ np.linalg.solve(of_own, cross)
        log_det = np.log(inflation) + np.linalg.slogdet(of_own)[1]
        numbers += [n - len(of_own), log_det, *triangle(rest)]
    return np.array(numbers)


def _orthonormal(products: Array) -> Array:
    """B with B' products B = I, and as many columns as `products` has rank."""
    norms = np.sqrt(np.diag(products))
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    sizes, vectors = np.linalg.eigh(products * np.outer(scale, scale))
    kept = sizes > _COLLINEAR
    return scale[:, None] * vectors[:, kept] / np.sqrt(sizes[kept])


def restricted_minimum(layout: Layout, Lambda: Array, sums: Array) -> Minimum:
    """The fit at one ratio, from each group's sum. Its value is minus the REML log-likelihood."""
    terms, coefficients = len(layout.terms), len(layout.names) - 1
    freedom = np.rint(sums[:, 0]).astype(int)
    if freedom.sum() <= coefficients:
        raise FitError("The model has as many terms as there are patients. Drop some terms.")
    freedom[freedom.argmax()] -= coefficients  # the groups share one variance
    groups = list(map(LeastSquares.from_cross_products, freedom, square(sums[:, 2:], terms)))
    found = Minimum.at(linear_map(layout, groups, Lambda, r_bfi=False), groups, Lambda)
    log_variance, cov = found.posterior.theta[-1], found.posterior.cov[:-1, :-1]
    log_det = sums[:, 1].sum() + coefficients * log_variance - np.linalg.slogdet(cov)[1]
    return Minimum(found.posterior, found.value + log_det / 2)

"""Sums by which a trustee tells whether the sites' risks differ (inference/heterogeneity.py).

They are sums of products of each site's means, so with few sites they would say much about each.
The trustee therefore passes on only the test. A site of under 10 patients adds nothing to them.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.heterogeneity import risk_scatter
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.models.triangles import square, triangle
from bfi_flower.payload.fields import Field, Numbers, Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

_NAME = "site risks"  # the number of sites, and then the upper triangle of Σ w vv'
_FEWEST_ROWS = 10


class SiteRisks(Statistic):
    def fields(self, study: Study) -> list[Field]:
        size = _size(study)
        meaning = (
            "products of the site's log odds and of its columns' means, for a test of whether the "
            "sites' risks differ; the trustee passes on only that test"
        )
        width, protect = 1 + size * (size + 1) // 2, partial(_only_the_test, size)
        return [Field(_NAME, meaning, width=width, protect=protect, adds=_has_products, since=3)]

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        design, y, size = study.model.design, study.model.response(values), _size(study)
        n, events, products = len(y), float(y.sum()), np.zeros((size, size))
        if n >= _FEWEST_ROWS and 0 < events < n:
            means = np.sum([X[rows].sum(axis=0) for rows in row_blocks(*X.shape)], axis=0) / n
            offset = design.offset(values)
            log_odds = np.log(events / (n - events))
            shift = [] if offset is None else [offset.mean()]
            v = np.array([1.0, *np.delete(means, design.constant[0]), *shift, log_odds])
            products = np.outer(v, v) * events * (n - events) / n
        return {_NAME: _packed(products, n >= _FEWEST_ROWS)}


def site_risks(study: Study, sums: Mapping[str, Array]) -> tuple[Array, float] | None:
    """The arguments of `risk_scatter`, if this sum has them."""
    return _unpacked(_size(study), sums[_NAME]) if _NAME in sums else None


def _has_products(numbers: Array) -> bool:
    return bool(numbers[1:].any())


def _size(study: Study) -> int:
    return len(study.model.design.names) + bool(study.model.formula.offsets) + 1


def _packed(products: Array, sites: float) -> Array:
    return np.append(float(sites), triangle(products))


def _unpacked(size: int, numbers: Array) -> tuple[Array, float]:
    return square(numbers[1:], size), float(numbers[0])


def _only_the_test(size: int, numbers: Array, min_cell: int) -> Array:
    """Numbers that give the same test, rounded, and hold nothing else."""
    products, sites = _unpacked(size, numbers)
    test, bare = risk_scatter(products, sites), np.zeros((size, size))
    if test.df:
        bare[0, 0], bare[-1, -1] = (float(f"{x:.2g}") for x in (products[0, 0], test.Q))
    return _packed(bare, test.df and test.df + 1)

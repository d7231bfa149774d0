"""The closed forms for any other parametric model, from plain arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bfi_flower.coordinator.combine import combine
from bfi_flower.errors import DataError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.linalg import Array
from bfi_flower.result import Result
from bfi_flower.study.study import Study


def combine_arrays(
    theta_hats: Sequence[ArrayLike],
    A_hats: Sequence[ArrayLike],
    Lambdas: Sequence[ArrayLike],
    *,
    combined_precision: Any = None,
    terms: Sequence[str] | None = None,
    sites: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    n: Sequence[int] | None = None,
    heterogeneity: Mapping[str, str] | None = None,
) -> Result:
    """Combine the sites' fits of any parametric model by the closed forms, and return a `Result`.

    Args:
        theta_hats: Each site's posterior mode.
        A_hats: Each site's curvature of the negative log posterior there, prior included.
        Lambdas: Each site's prior precision: a matrix, or a number for that times the identity.
        combined_precision: The prior precision of the combined fit. By default it is the Lambda
            that all sites share.
        terms: The names of the parameters. By default they are theta1, theta2 and so on.
        sites: The names of the sites, or a mapping from each name to the site's attributes.
        n: Each site's number of patients.
        heterogeneity: The terms that differ between sites, as under [heterogeneity] in a study.

    >>> from bfi_flower import combine_arrays
    >>> combine_arrays([[1.0], [2.0]], [[[30.0]], [[10.0]]], [0.01, 0.01]).params.round(2).to_dict()
    {'theta1': 1.25}
    """
    count = len(theta_hats)
    names = [str(site) for site in (range(1, count + 1) if sites is None else sites)]
    sizes = [0] * count if n is None else n
    if not count or {len(A_hats), len(Lambdas), len(names), len(sizes)} != {count}:
        raise DataError("Give one theta_hat, A_hat and Lambda, and any name and n, for each site.")
    thetas = [_array(theta) for theta in theta_hats]
    d = thetas[0].size
    priors = [each if each.ndim else each * np.eye(d) for each in map(_array, Lambdas)]
    if combined_precision is None:
        if not all(np.array_equal(prior, priors[0]) for prior in priors):
            raise DataError("The sites' Lambdas differ. Pass combined_precision= as well.")
        combined_precision = priors[0]
    terms = [f"theta{j}" for j in range(1, d + 1)] if terms is None else terms
    if len(set(terms)) != d or any("`" in term for term in terms):
        raise DataError(f"Give {d} different term names, without backticks.")
    study = Study(
        name="arrays",
        family="custom",
        formula="`(outcome)` ~ 0" + "".join(f" + `{term}`" for term in terms),
        prior={"combined_precision": combined_precision},
        heterogeneity=heterogeneity or {},
        sites=sites if isinstance(sites, Mapping) else {},
    )
    fits = [
        SiteFit(
            name, study.terms, theta, _array(A), prior, int(size), model_digest=study.model_digest
        )
        for name, theta, A, prior, size in zip(names, thetas, A_hats, priors, sizes, strict=True)
    ]
    return combine(study, fits)


def _array(values: ArrayLike) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError("theta_hat, A_hat and Lambda must be arrays of numbers.") from None

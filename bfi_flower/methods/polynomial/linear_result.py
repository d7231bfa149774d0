"""The linear model with a random intercept: the trustee's exact fit, and what it hands on."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.polynomial.mixed_linear import restricted_minimum
from bfi_flower.methods.polynomial.site_sd import Minimum, RandomIntercept, best_sd
from bfi_flower.methods.polynomial.sizes import by_sd
from bfi_flower.methods.polynomial.step import OneStep
from bfi_flower.methods.polynomial.vector import grid
from bfi_flower.models.linalg import Array, inverse
from bfi_flower.study.study import Study


@dataclass(frozen=True, eq=False)
class LinearResult:
    """The fit of all sums together, over the layout's names. It replaces any earlier one."""

    estimate: Array  # its last term is log s²
    hessian: Array  # the inverse of its covariance, so the prior is in it
    random: Array  # the five fields of a `RandomIntercept`; the upper end may be infinite


def reml_fit(
    study: Study, layout: Layout, parabolas: Sequence[Array]
) -> tuple[Minimum, RandomIntercept]:
    """From one summed `parabola` for each site of the layout. No such study has "r-bfi"."""
    at_knots = np.array([by_sd(study, each) for each in parabolas]).swapaxes(0, 1)
    minima = [restricted_minimum(layout, study.shared_prior, sums) for sums in at_knots]
    return best_sd(grid(study), minima, in_error_sds=True)


def fit_mixed_linear(study: Study, layout: Layout, parabolas: Sequence[Array]) -> LinearResult:
    """The trustee's fit, as it hands it on."""
    best, random = reml_fit(study, layout, parabolas)
    posterior = best.posterior
    return LinearResult(posterior.theta, inverse(posterior.cov), np.array(astuple(random), float))


def as_reported(study: Study, layout: Layout, result: LinearResult) -> OneStep:
    """The coordinator's result, in the form that the other families give it."""
    try:
        cov = inverse(result.hessian)
    except np.linalg.LinAlgError:
        raise FitError(
            "The opened curvature is not positive definite. Drop collinear terms, or add patients."
        ) from None
    posterior = Posterior.without_own(layout, result.estimate, cov)
    sd, lower, upper, p, beyond_grid = map(float, result.random)
    random, zero = RandomIntercept(sd, lower, upper, p, bool(beyond_grid)), np.zeros(len(cov))
    return OneStep(posterior, random, zero, zero, zero)

"""How much of an estimate is owed to the prior, and how much to the sites being small."""

from dataclasses import replace

import numpy as np

from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array, diagonal, inverse

# Above this a site's estimate is said to lean on the prior. Under separation it is 0.06 to 0.2.
LEANING = 0.05
# Above this the small-site warning is given. benchmarks/bias_rule.py calibrates it.
BIAS_LIMIT = 0.8


def prior_share(cov: Array, Lambda: Array) -> Array:
    """The part of each variance that comes from the prior: C = C (H + Λ) C, so CΛC over C."""
    return diagonal(cov @ Lambda @ cov) / diagonal(cov)


def with_prior_again(posterior: Posterior, Lambda: Array) -> Posterior:
    """The posterior under twice the prior precision. Its layout has no per-site terms."""
    layout, precision = posterior.layout, inverse(posterior.cov)
    cov = inverse(precision + layout.add_to_border(layout.spread(Lambda)))
    return replace(posterior, theta=cov @ precision @ posterior.theta, cov=cov)


def prior_influence(posterior: Posterior, doubled: Posterior) -> tuple[Array, Array]:
    """From the posterior under twice the prior precision: the prior's share of each variance,
    and how far it pulls each estimate, in standard errors.
    """
    share = (posterior.sd / doubled.sd) ** 2 - 1
    return share, np.abs(posterior.theta - doubled.theta) / posterior.sd


def bias_index(df: int, misfit: float, information: float) -> float:
    """About how many standard errors the closed forms may lie from the pooled fit.

    A parabola errs in the gradient by half the third derivative times the squared distance
    between the site's estimate and the combined one. Those squares add up to the `misfit`, or
    on average to its `df`, and err the same way at each site. In standard errors that is
    misfit / (2 √information), where the information is about the number of events.
    """
    beyond_chance = misfit - 2 * np.sqrt(2 * df)
    return max(df, beyond_chance) / (2 * np.sqrt(max(information, 1.0))) if df else 0.0

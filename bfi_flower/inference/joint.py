"""The MAP of a sum of site likelihoods under a layout: the pooled fit, or a stand-in for it."""

from collections.abc import Sequence

import numpy as np

from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Blocks, Posterior
from bfi_flower.models.linalg import Array, apply
from bfi_flower.models.solver import Likelihood, minimise


def site_derivatives(sites: Sequence[Likelihood], local: Array) -> tuple[Array, Array, Array]:
    """The values, gradients and Hessians of the sites, each at its row of `local`, stacked."""
    each = [site.derivatives(at) for site, at in zip(sites, local, strict=True)]
    values, gradients, H = (np.array(column) for column in zip(*each, strict=True))
    return values, gradients, H


def joint_map(
    layout: Layout, sites: Sequence[Likelihood], Lambda: Array, start: Array, most_steps: int = 500
) -> Posterior:
    prior = layout.spread(Lambda)

    def objective(theta: Array) -> tuple[float, Array, Array]:
        local = theta[layout.index]
        values, gradients, H = site_derivatives(sites, local)
        pull = apply(prior, local)
        return values.sum() + (local * pull).sum() / 2, layout.add_up(gradients + pull), H + prior

    theta, H = minimise(
        objective,
        lambda H, g, damping: Blocks(layout, H, damping).solve(g),
        start,
        most_steps=most_steps,
    )
    return Blocks(layout, H).posterior(theta)

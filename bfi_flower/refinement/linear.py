"""The linear model's pooled fit, exactly, from sufficient statistics."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.inference.blocks import Blocks
from bfi_flower.inference.joint import joint_map
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.gaussian import Gaussian, without_variance
from bfi_flower.models.linalg import Array


def linear_map(layout: Layout, sites: Sequence[Gaussian], Lambda: Array, r_bfi: bool) -> Posterior:
    """The pooled MAP of the linear model, exactly, from each site's sufficient statistics."""
    if r_bfi:
        shares = Lambda[-1, -1] / layout.sharing[:, -1]
        sites = [replace(site, variance_penalty=x) for site, x in zip(sites, shares, strict=True)]
        Lambda = without_variance(Lambda)
    posterior = joint_map(layout, sites, Lambda, _least_squares_start(layout, sites, Lambda))
    return posterior.as_r_bfi() if r_bfi else posterior


def _least_squares_start(layout: Layout, sites: Sequence[Gaussian], Lambda: Array) -> Array:
    n = np.array([site.n for site in sites])
    within = sum(site.rss for site in sites) / n.sum()
    H, b = layout.spread(Lambda), np.zeros(layout.index.shape)
    H[:, :-1, :-1] += np.array([site.XtX for site in sites]) / within
    H[:, -1, -1] += 1.0
    b[:, :-1] = np.array([site.XtX @ site.centre + site.Xtr for site in sites]) / within
    theta = Blocks(layout, H, damping=1e-12).solve(layout.add_up(b))
    local = theta[layout.index]
    rss = [site.about(at[:-1]).rss for site, at in zip(sites, local, strict=True)]
    _, group = np.unique(layout.index[:, -1], return_inverse=True)
    theta[layout.index[:, -1]] = np.log(np.bincount(group, rss) / np.bincount(group, n))[group]
    return theta

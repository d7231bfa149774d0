"""`errors = "robust"`: the sandwich C M C around the covariance C (docs/methods/uncertainty.md).

The meat is M = κ C⁻¹ + Σ_l P_l' D_l P_l. D_l is the excess that site l sent, and κ - 1 is the
dispersion that lies between the sites, which none of them can see.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.families.meat import Meat
from bfi_flower.inference.posterior import Posterior, elimination, part
from bfi_flower.models.linalg import Array, diagonal, inverse

# Of the model's variance. Sites' curvatures differ a little from the pooled one, so a meat that
# is all but zero in some direction could otherwise come out negative.
_LEAST_SHARE = 0.01


def dispersion(meats: Sequence[Meat], n: int, parameters: int, misfit: float) -> float | None:
    """About Pearson's χ²/df of the fit on all `n` rows; None if the sites sent no χ².

    That χ² is the sum of those within the sites, and of the `misfit` between them, as
    `closed_form.misfit` gives it. `parameters` counts per-site terms too, even under masks.
    """
    pearson, df = sum(meat.pearson for meat in meats), sum(meat.df for meat in meats)
    if not pearson + sum(meat.restored for meat in meats) or n <= parameters:
        return None
    # Wald's misfit is too low where a site has a cell without events, so chance is its floor.
    # One degree of freedom at the model's value serves where every site fits perfectly.
    by_chance = (pearson + 1) / (df + 1) * max(n - parameters - df, 0)
    return float(pearson + max(misfit, by_chance)) / (n - parameters)


def sandwich(
    posterior: Posterior, meats: Sequence[Meat], n: int, dispersion: float | None = None
) -> Posterior:
    """The same estimate with robust errors, from one meat for each site of its layout.

    Under masks that is one sum for each cell, without own terms. The covariance of each site's
    terms is the sandwich's; that between the own terms of two sites is so to first order.
    """
    layout, C = posterior.layout, posterior.cov
    D = np.array([meat.matrix for meat in meats])
    seen = sum(meat.pearson + meat.restored for meat in meats) / n
    kappa = 1.0 if dispersion is None else 1 + max(dispersion - seen, 0.0)

    T = elimination(posterior.gain, layout.own)
    cov = _floored(kappa * C + C @ layout.add_to_border(T.mT @ D @ T) @ C, C)

    W = posterior.own_cov
    alone = kappa * W + W @ part(D, layout.own, layout.own) @ W
    cross = W @ D[:, layout.own] @ T @ layout.of_border(C)
    return with_own_errors(replace(posterior, cov=cov), alone, cross)


def with_own_errors(posterior: Posterior, alone: Array, cross: Array) -> Posterior:
    """Gives the per-site terms robust errors, in a posterior whose other terms have them.

    With b a site's own terms and a the rest, b + gain a has the covariance `alone`, and `cross`
    with a. A Posterior holds the same as the regression of b on a.
    """
    slope = cross @ inverse(posterior.layout.of_border(posterior.cov))
    own_cov = _floored(alone - slope @ cross.mT, posterior.own_cov)
    return replace(posterior, gain=posterior.gain - slope, own_cov=own_cov)


def _floored(cov: Array, model: Array) -> Array:
    """`cov`, raised to `_LEAST_SHARE` of `model` in any direction where it is less."""
    sd = np.sqrt(diagonal(model))
    scale = sd[..., :, None] * sd[..., None, :]
    root = np.linalg.cholesky(model / scale)
    shares, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, cov / scale).mT))
    factor = root @ vectors * np.sqrt(np.maximum(shares, _LEAST_SHARE))[..., None, :]
    return factor @ factor.mT * scale


def inflation(posterior: Posterior, meats: Sequence[Meat], n: int, counts: bool) -> Array:
    """For each term, its robust variance over the model's, from the scatter within sites alone.

    A test of whether the sites agree divides its χ² by this. It is at least 1, since a noisy
    ratio below 1 would raise false alarms. For `counts`, rows that their site fits perfectly are
    given the dispersion of the others.
    """
    df = sum(meat.df for meat in meats)
    within = sum(meat.pearson for meat in meats) / df if counts and df >= 1 else None
    ratio = (sandwich(posterior, meats, n, within).sd / posterior.sd) ** 2
    term = posterior.layout.term_of
    return np.maximum(np.bincount(term, ratio) / np.bincount(term), 1.0)

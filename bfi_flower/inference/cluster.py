"""`errors = "cluster"`: the sandwich with a site as one observation (docs/methods/uncertainty.md).

With g_l and H_l a site's gradient and curvature at the estimate, and C the model's covariance,
the covariance is C (Λ + Σ_l A_l g_l g_l' A_l') C. A_l = (I - H_l C)^(-1/2) undoes the site's pull
on the estimate. It and the degrees of freedom are those of Bell and McCaffrey (2002).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.inference.joint import site_derivatives
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior, elimination
from bfi_flower.models.linalg import Array, apply
from bfi_flower.models.solver import Likelihood
from bfi_flower.text import counted, listing

FEWEST_SITES = 10  # with fewer, an error is itself uncertain by a quarter or more
_MOST_LEVERAGE = 0.9  # past this, a site's residual is mostly the correction's guess
_INSTEAD = 'use errors = "robust"'


def clustered(
    posterior: Posterior, sites: Sequence[Likelihood], Lambda: Array
) -> tuple[Posterior, Array]:
    """The same estimate with errors clustered by site, and each parameter's df for Student's t.

    `sites` are the likelihoods whose sum `posterior` maximises; for the linear model, in log s².
    """
    layout, C = posterior.layout, posterior.cov
    _check_layout(layout)
    _, g, H = site_derivatives(sites, posterior.theta[layout.index])

    root = np.linalg.cholesky(posterior.site_covariances())
    leverage, vectors = np.linalg.eigh(root.mT @ H @ root)
    directions = root @ vectors
    _check_leverage(posterior, leverage, directions)
    A = np.linalg.solve(directions.mT, directions.mT / np.sqrt(1 - leverage)[:, :, None])

    score = apply(A, g)
    meat = layout.add_to_border(score[:, :, None] * score[:, None, :] + layout.spread(Lambda))
    df = np.empty(len(C))
    for j, column in enumerate(C):
        mean, variance = scatter_moments(posterior, H, apply(A.mT, column[layout.slot]))
        df[j] = 2 * mean**2 / variance if variance > 0 else np.inf
    return replace(posterior, cov=C @ meat @ C), np.clip(df, 1, len(sites) - 1)


def _check_layout(layout: Layout) -> None:
    if layout.own.any():
        own = listing(np.array(layout.terms)[layout.own])
        raise StudyError(f"Errors cannot be clustered while {own} is per site: {_INSTEAD}.")
    needed = max(FEWEST_SITES, len(layout.names) + 1)
    if len(layout.sites) < needed:
        raise StudyError(
            f"Clustered errors for {counted(len(layout.names), 'parameter')} need {needed} sites "
            f"or more, and there are {len(layout.sites)}. Add sites, or {_INSTEAD}."
        )


def _check_leverage(posterior: Posterior, leverage: Array, directions: Array) -> None:
    site, k = np.unravel_index(leverage.argmax(), leverage.shape)
    if leverage[site, k] > _MOST_LEVERAGE:
        layout = posterior.layout
        entries = layout.index[site]
        entry = entries[np.argmax(np.abs(directions[site, :, k]) / posterior.sd[entries])]
        raise StudyError(
            f"Errors cannot be clustered by site: {layout.names[entry]} rests almost wholly on "
            f"site {layout.sites[site]}. Merge its group or level with another, or {_INSTEAD}."
        )


def scatter_moments(posterior: Posterior, H: Array, t: Array) -> tuple[float, float]:
    """The mean and variance of Σ_l (t_l'g_l)², for normal scores g_l of covariance H_l.

    At the estimate the t_l'g_l have the covariance Ω = diag(v) - B C B', with v_l = t_l'H_l t_l,
    and H_l t_l in row l of B. The moments are tr Ω and 2 tr Ω², found without forming Ω.
    Each t_l must be free of the site's own terms: H_l t_l is zero there.
    """
    layout, C = posterior.layout, posterior.cov
    Ht = apply(H, t)
    v, b = (t * Ht).sum(axis=1), apply(elimination(posterior.gain, layout.own).mT, Ht)
    fitted = (b * apply(layout.of_border(C), b)).sum(axis=1)
    CB = C @ layout.add_to_border(b[:, :, None] * b[:, None, :])
    return float((v - fitted).sum()), 2 * float(v @ v - 2 * v @ fitted + np.sum(CB * CB.T))

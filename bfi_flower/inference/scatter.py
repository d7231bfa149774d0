"""How much the sites' scores scatter by chance, once the estimate has been fitted to them."""

import numpy as np

from bfi_flower.inference.blocks import elimination
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array, apply


def scatter_moments(posterior: Posterior, H: Array, t: Array) -> tuple[float, float]:
    """The mean and variance of Σ_l (t_l'g_l)², for normal scores g_l of covariance H_l.

    At the estimate the t_l'g_l have the covariance Ω = diag(v) - B C B', with v_l = t_l'H_l t_l,
    and H_l t_l in row l of B. The moments are tr Ω and 2 tr Ω², found without forming Ω.
    Each t_l must be free of the site's own terms: H_l t_l is zero there.
    """
    layout, C, slot = posterior.layout, posterior.cov, posterior.layout.slot
    Ht = apply(H, t)
    v, b = (t * Ht).sum(axis=1), apply(elimination(posterior.gain, layout.own).mT, Ht)
    fitted = (b * apply(C[slot[:, :, None], slot[:, None, :]], b)).sum(axis=1)
    CB = C @ layout.add_to_border(b[:, :, None] * b[:, None, :])
    return float((v - fitted).sum()), 2 * float(v @ v - 2 * v @ fitted + np.sum(CB * CB.T))

"""A continuous site-level covariate (the paper's section 3.6)."""

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array, inverse


def site_line(posterior: Posterior, term: int, z: Array) -> tuple[Array, Array, int]:
    """The least-squares line β_l = nu_0 + nu'z_l through a per-site term: nu, its sds, and df.

    The scatter about the line gives the usual variance. Error in the shared terms moves all
    sites together and leaves no scatter, so its part is added.
    """
    layout = posterior.layout
    centre = z.mean(axis=0)
    Z = np.column_stack([np.ones(len(z)), z - centre])
    df = len(Z) - Z.shape[1]
    if df < 1 or np.linalg.matrix_rank(Z / (np.abs(Z).max(axis=0) + 1e-300)) < Z.shape[1]:
        raise StudyError(
            f"A line with {Z.shape[1]} coefficients needs {Z.shape[1] + 1} sites or more, and "
            "covariates that vary between them. Add sites, or drop a site covariate."
        )
    entries = layout.index[:, term]
    beta = posterior.theta[entries]
    hat = inverse(Z.T @ Z) @ Z.T
    residual = beta - Z @ (hat @ beta)
    hat[0] -= centre @ hat[1:]
    k = np.count_nonzero(layout.own[:term])
    together = (
        posterior.variances(posterior.place(hat, entries)) - hat**2 @ posterior.own_cov[:, k, k]
    )
    scatter = residual @ residual / df * (hat**2).sum(axis=1)
    return hat @ beta, np.sqrt(scatter + np.maximum(together, 0)), df

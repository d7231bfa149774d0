"""Multiple imputation's mathematics: draws of parameters, and Rubin's rules."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array, inverse

_LEAST_SHARE = 1e-6  # of missing information; it keeps the degrees of freedom finite


def drawn_parameters(theta: Array, cov: Array, normals: Array) -> Array:
    """Return a draw from a normal posterior for each row of standard normal numbers."""
    return theta + normals @ np.linalg.cholesky(cov).T


class Scatter(NamedTuple):
    """All that Rubin's rules need of m vectors: their mean, and R with R'R their covariance.

    R is triangular, so it tells no more than that covariance does.
    """

    mean: Array
    root: Array

    @classmethod
    def of(cls, parts: Sequence[Array]) -> list["Scatter"]:
        """`parts` hold some columns each of the same m rows, whose covariances are all kept."""
        whole = np.hstack(parts)
        mean = whole.mean(axis=0)
        root = np.linalg.qr((whole - mean) / np.sqrt(len(whole) - 1), mode="r")[: len(whole) - 1]
        root *= np.copysign(1.0, np.diag(root))[:, None]
        ends = np.cumsum([each.shape[1] for each in parts])[:-1]
        return list(map(cls, np.split(mean, ends), np.split(root, ends, axis=1)))


class Pooled(NamedTuple):
    """For each parameter, by Rubin's rules."""

    variance: Array
    missing_information: Array  # the share of the variance that is due to the gaps
    df: Array
    monte_carlo_error: Array  # of the estimate, since m is finite


def pooled(within: Array, between: Array, m: int, complete_df: Array | None) -> Pooled:
    """From the variances within and between m imputations.

    With `complete_df`, the degrees of freedom of a completed table, they are Barnard and Rubin's.
    """
    added = (1 + 1 / m) * between
    share = added / (within + added)
    df = (m - 1) / np.maximum(share, _LEAST_SHARE) ** 2
    if complete_df is not None:
        observed = complete_df * (complete_df + 1) / (complete_df + 3) * (1 - share)
        df = 1 / (1 / df + 1 / observed)
    return Pooled(within + added, share, df, np.sqrt(between / m))


def pooled_posterior(within: Posterior, moves: Scatter, m: int) -> Posterior:
    """Return the posterior whose covariance is W + (1 + 1/m) B, and whose mean has moved.

    `moves` is of the imputations' estimates less that of `within`. The own terms of two sites
    remain independent given the border.
    """
    layout, root = within.layout, np.sqrt(1 + 1 / m) * moves.root
    border, own = root[:, layout.border], root[:, layout.index[:, layout.own]]
    cov = within.cov + border.T @ border
    moved = replace(within, theta=within.theta + moves.mean, cov=cov)
    if not layout.own.any():
        return moved
    gain, of_site = within.gain, layout.of_border(within.cov)
    with_border = np.einsum("kla,klb->lab", own, border[:, layout.slot]) - gain @ of_site
    whole = within.own_cov + gain @ of_site @ gain.mT + np.einsum("kla,klb->lab", own, own)
    gain = -with_border @ inverse(layout.of_border(cov))
    return replace(moved, gain=gain, own_cov=whole + gain @ with_border.mT)

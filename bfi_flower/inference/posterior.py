"""The combined Gaussian posterior, stored in a size linear in the number of sites."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from bfi_flower.families.likelihoods.least_squares import R_BFI_FACTOR
from bfi_flower.inference.layout import Layout
from bfi_flower.models.linalg import Array, Index, Mask, apply, damped, inverse


@dataclass(frozen=True, eq=False)
class Posterior:
    """The border has covariance `cov`. Given it, a site's own terms have covariance `own_cov[l]`,
    and move by `-gain[l]` times any change in it. So the whole covariance is F cov F' + W.
    """

    layout: Layout
    theta: Array
    cov: Array
    gain: Array
    own_cov: Array

    @classmethod
    def without_own(cls, layout: Layout, theta: Array, cov: Array) -> "Posterior":
        """Return the posterior in a layout that has no per-site terms."""
        count, d = layout.index.shape
        return cls(layout, theta, cov, np.empty((count, 0, d)), np.empty((count, 0, 0)))

    @cached_property
    def _factors(self) -> tuple[csr_array, csr_array]:
        layout, size, m = self.layout, len(self.theta), len(self.cov)
        own = layout.index[:, layout.own]
        F = _sparse(np.ones(m), layout.border, np.arange(m), (size, m))
        F += _sparse(-self.gain, own[:, :, None], layout.slot[:, None, :], (size, m))
        return F, _sparse(self.own_cov, own[:, :, None], own[:, None, :], (size, size))

    def variances(self, R: Array | csr_array) -> Array:
        """The variance of each entry of Rθ."""
        F, W = self._factors
        R = csr_array(R)
        U = (R @ F).toarray()
        return ((U @ self.cov) * U).sum(axis=1) + (R @ W).multiply(R).sum(axis=1)

    def covariance(self, R: Array | csr_array) -> Array:
        """The covariance of Rθ."""
        F, W = self._factors
        R = csr_array(R)
        U = (R @ F).toarray()
        return U @ self.cov @ U.T + (R @ W @ R.T).toarray()

    def times(self, x: Array) -> Array:
        """The whole covariance times the matrix x."""
        F, W = self._factors
        return np.asarray(F @ (self.cov @ (F.T @ x)) + W @ x)

    def select(self, entries: Index) -> csr_array:
        """The R that picks these entries of θ."""
        count = len(entries)
        return _sparse(np.ones(count), np.arange(count), entries, (count, len(self.theta)))

    def place(self, weights: Array, entries: Index) -> csr_array:
        """The R whose row i holds `weights[i]` at `entries[i]`."""
        rows = np.arange(len(weights))[:, None]
        return _sparse(weights, rows, entries, (len(weights), len(self.theta)))

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(self.variances(self.select(np.arange(len(self.theta)))))

    def site_covariances(self) -> Array:
        """For each site, the covariance of its own view of the terms, θ[layout.index[l]]."""
        layout, slot = self.layout, self.layout.slot
        count, d = layout.index.shape
        own = np.flatnonzero(layout.own)
        F = np.empty((count, d, slot.shape[1]))
        F[:, ~layout.own], F[:, own] = np.eye(slot.shape[1]), -self.gain
        cov = F @ layout.of_border(self.cov) @ F.mT
        cov[:, own[:, None], own] += self.own_cov
        return cov

    def as_r_bfi(self) -> "Posterior":
        """From log s² in the last term to s², with the curvature that R's BFI reports for it."""
        layout = self.layout
        last = layout.term_of == len(layout.terms) - 1
        scale = np.where(last, 1 / R_BFI_FACTOR, 1.0)
        border, own = scale[layout.border], scale[layout.index[:, layout.own]]
        theta = self.theta.copy()
        theta[last] = np.exp(theta[last])
        return replace(
            self,
            theta=theta,
            cov=self.cov * np.outer(border, border),
            gain=self.gain * own[:, :, None] / border[layout.slot][:, None, :],
            own_cov=self.own_cov * own[:, :, None] * own[:, None, :],
        )


def _sparse(values: Array, rows: Index, columns: Index, shape: tuple[int, int]) -> csr_array:
    data, i, j = (array.ravel() for array in np.broadcast_arrays(values, rows, columns))
    return coo_array((data, (i, j)), shape=shape).tocsr()


def part(H: Array, rows: Mask, columns: Mask) -> Array:
    return H[..., rows, :][..., columns]


def eliminate(H: Array, own: Mask) -> tuple[Array, Array, Array]:
    """For own terms b and the rest a: H_b⁻¹, the gain H_b⁻¹ H_ba, and H_a - H_ab H_b⁻¹ H_ba."""
    own_cov = inverse(part(H, own, own))
    gain = own_cov @ part(H, own, ~own)
    return own_cov, gain, part(H, ~own, ~own) - part(H, ~own, own) @ gain


def elimination(gain: Array, own: Mask) -> Array:
    """The T for which T'g = g_a - gain' g_b: what is left of a score once own terms are fitted."""
    shared = gain.shape[-1]
    T = np.empty((*gain.shape[:-2], len(own), shared))
    T[..., ~own, :], T[..., own, :] = np.eye(shared), -gain
    return T


class Blocks:
    """The sum of the sites' curvatures H[l], each put in its place, with its blocks eliminated.

    Raises LinAlgError unless that sum is positive definite.
    """

    def __init__(self, layout: Layout, H: Array, damping: float = 0.0) -> None:
        self.layout = layout
        self.own_cov, self.gain, complement = eliminate(damped(H, damping), layout.own)
        self.cov = inverse(layout.add_to_border(complement))

    def solve(self, b: Array) -> Array:
        layout = self.layout
        own = layout.index[:, layout.own]
        passed_on = apply(self.gain.mT, b[own])
        reduced = b[layout.border] - np.bincount(
            layout.slot.ravel(), passed_on.ravel(), len(self.cov)
        )
        x = np.empty_like(b)
        x[layout.border] = border = self.cov @ reduced
        x[own] = apply(self.own_cov, b[own]) - apply(self.gain, border[layout.slot])
        return x

    def posterior(self, theta: Array) -> Posterior:
        return Posterior(self.layout, theta, self.cov, self.gain, self.own_cov)

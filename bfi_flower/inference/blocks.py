"""Solving with the combined precision at a cost linear in the number of sites."""

import numpy as np

from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array, Mask, apply, damped, inverse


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

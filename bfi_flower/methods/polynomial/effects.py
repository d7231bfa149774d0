"""Taking a site's own parameters out of its surface: profiled, or integrated where random."""

import numpy as np
from scipy.special import logsumexp

from bfi_flower.errors import FitError
from bfi_flower.inference.posterior import part
from bfi_flower.models.linalg import Array, Mask, apply
from bfi_flower.models.solver import Stack, Surface

_MOST_STEPS = 200
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


def settle(
    surface: Surface, points: Array, E: Array, prior: Array, u: Array, tolerance: float
) -> tuple[Array, Stack]:
    """For each point θ, the u that minimises F(θ + E u) + ½ u' prior u; and F there.

    Newton's method runs on all points at once, and halves the steps that go uphill.
    """
    count, d = points.shape
    u, step = u.copy(), np.zeros_like(u)
    last, haste = np.zeros_like(u), np.ones(count)
    least, active = np.full(count, np.inf), np.arange(count)
    found = np.full(count, np.nan), np.zeros((count, d)), np.zeros((count, d, d))
    for _ in range(_MOST_STEPS):
        trial = u[active] - step[active]
        values, gradients, H = surface(points[active] + trial @ E.T)
        total = values + (trial @ prior * trial).sum(axis=1) / 2
        better = total < least[active] + 1e-11 * np.abs(total)
        step[active[~better]] /= 2
        haste[active[~better]] = 0.5
        moved = active[better]
        u[moved], least[moved] = trial[better], total[better]
        for kept, new in zip(found, (values, gradients, H), strict=True):
            kept[moved] = new[better]
        slope = gradients[better] @ E + trial[better] @ prior
        newton = _newton_step(E.T @ H[better] @ E + prior, slope)
        # Down an exponential, Newton's steps are all 1 long. So hurry while they do not shrink.
        slow = (newton * last[moved]).sum(axis=1) > 0.9 * (last[moved] ** 2).sum(axis=1)
        haste[moved] = np.where(slow, 2 * haste[moved], 1.0)
        last[moved], step[moved] = newton, haste[moved, None] * newton
        done = np.zeros(len(active), dtype=bool)
        done[better] = (slope * newton).sum(axis=1) < tolerance
        active = active[~done]
        if not len(active):
            return u, found
    raise FitError("A site's own terms did not converge. Raise their prior precision.")


def _newton_step(H: Array, gradients: Array) -> Array:
    """H⁻¹g, with the eigenvalues taken positive so that it leads downhill."""
    scale = np.abs(np.diagonal(H, axis1=1, axis2=2)) + 1e-300
    if H.shape[1] == 1:
        return gradients / scale
    scale **= -0.5
    sizes, vectors = np.linalg.eigh(H * scale[:, :, None] * scale[:, None, :])
    along = apply(vectors.mT, gradients * scale) / np.maximum(np.abs(sizes), 1e-14)
    return apply(vectors, along) * scale


def profiled(surface: Surface, own: Mask, prior: Array, near: Array) -> Surface:
    """min over the own terms b of F(a, b) + ½ b' prior b, as a surface in the rest, a."""
    E = np.eye(len(own))[:, own]
    best, (_, _, H) = settle(surface, (near * ~own)[None], E, prior, near[None, own], 1e-6)
    gain = np.linalg.solve(part(H[0], own, own) + prior, part(H[0], own, ~own))

    def profile(shared: Array) -> Stack:
        points = np.zeros((len(shared), len(own)))
        points[:, ~own] = shared
        b, (values, gradients, H) = settle(
            surface, points, E, prior, best - (shared - near[~own]) @ gain.T, 1e-6
        )
        slope, cross = gradients[:, own] + b @ prior, part(H, ~own, own)
        own_cov = np.linalg.inv(part(H, own, own) + prior).astype(float)
        step = apply(own_cov, slope)  # the last one, which is taken on paper
        values = values + (b @ prior * b - slope * step).sum(axis=1) / 2
        complement = part(H, ~own, ~own) - cross @ own_cov @ cross.mT
        return values, gradients[:, ~own] - apply(cross, step), complement

    return profile


def integrated(surface: Surface, effect: Array, sd: float, near: Array) -> Surface:
    """-log ∫ exp(-F(θ + u effect)) N(u; 0, sd²) du, by adaptive Gauss-Hermite quadrature.

    Over u's posterior, its gradient is the mean of F's, and its Hessian is the mean of F's less
    the covariance of F's gradient.
    """
    if not sd:
        return surface
    precision = sd**-2
    _, gradient, curvature = (each[0] for each in surface(near[None]))
    pull = curvature @ effect

    def marginal(points: Array) -> Stack:
        count, d = points.shape
        guess = -((points - near) @ pull + gradient @ effect) / (abs(pull @ effect) + precision)
        mode, (_, gradients, H) = settle(
            surface, points, effect[:, None], np.array([[precision]]), guess[:, None], 1e-2
        )
        width = (np.abs(H @ effect @ effect) + precision)[:, None] ** -0.5
        u = mode - width**2 * (gradients @ effect[:, None] + precision * mode) + width * _NODES
        values, gradients, H = surface((points[:, None] + u[:, :, None] * effect).reshape(-1, d))
        logs = np.log(_WEIGHTS * width / (sd * np.sqrt(2 * np.pi))) + _NODES**2 / 2
        logs -= values.reshape(u.shape) + precision * u**2 / 2
        total = logsumexp(logs, axis=1)
        weights = np.exp(logs - total[:, None])[:, None, :]
        gradients = gradients.reshape(count, -1, d)
        mean = weights @ gradients
        apart = gradients - mean
        H = (weights @ H.reshape(count, -1, d * d)).reshape(count, d, d)
        return -total, mean[:, 0], H - (apart.mT * weights) @ apart

    return marginal

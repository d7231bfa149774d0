"""Normal site effects integrated out of one parabola a site, in closed form.

Site l has the terms θ + u, with u ~ N(0, D) on the random ones and D = diag(τ²). If its likelihood
has the gradient g and curvature H at θ, then u has the covariance Σ = (D⁻¹ + H_uu)⁻¹ and the mean
-Σ g_u. What is left for θ is again a parabola, with g - H_·u Σ g_u and H - H_·u Σ H_u·.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Blocks
from bfi_flower.models.linalg import Array, Index, apply, diagonal, inverse


@dataclass(frozen=True, eq=False)
class Parabolas:
    """Minus each site's log-likelihood to second order about `theta`, and the model they are in."""

    layout: Layout
    Lambda: Array
    random: Index  # the positions of the random terms
    theta: Array
    value: float  # of all sites together
    gradients: Array
    H: Array
    restricted: bool = False  # REML: the fixed terms are integrated out too

    def effect_cov(self, variances: Array) -> tuple[Array, float]:
        """Each Σ, and what integrating adds to the value at `theta`. A variance may be zero."""
        u, scale = self.random, np.sqrt(np.outer(variances, variances))
        precision = np.eye(len(u)) + self.H[:, u[:, None], u] * scale
        Sigma, g = inverse(precision) * scale, self.gradients[:, u]
        return Sigma, float(np.linalg.slogdet(precision)[1].sum() - np.sum(g * apply(Sigma, g))) / 2


class Marginal:
    """The fit of the fixed terms at given variances. `value` is minus its log-likelihood."""

    def __init__(self, parabolas: Parabolas, variances: Array) -> None:
        self.parabolas, self.variances = parabolas, variances
        layout, u, H = parabolas.layout, parabolas.random, parabolas.H
        self.effect_cov, integrated = parabolas.effect_cov(variances)
        self.effect_gain = self.effect_cov @ H[:, u]
        self._H = H - H[:, :, u] @ self.effect_gain
        g = parabolas.gradients - apply(self.effect_gain.mT, parabolas.gradients[:, u])

        prior, local = layout.spread(parabolas.Lambda), parabolas.theta[layout.index]
        pull = apply(prior, local)
        blocks, total = Blocks(layout, self._H + prior), layout.add_up(g + pull)
        step = -blocks.solve(total)
        self.posterior = blocks.posterior(parabolas.theta + step)
        self.distance = float(-total @ step)  # from `parabolas.theta`, in squared standard errors
        self.value = parabolas.value + integrated + (np.sum(local * pull) - self.distance) / 2
        if parabolas.restricted:
            volume = np.linalg.slogdet(blocks.cov)[1] + np.linalg.slogdet(blocks.own_cov)[1].sum()
            self.value -= volume / 2
        self._scores = (g + apply(self._H, step[layout.index]))[:, u]
        self.effects = -self._scores * variances

    @cached_property
    def _curvatures(self) -> tuple[Array, Array]:
        """Each site's marginal curvature in the random terms, and what the fit leaves of it."""
        u = self.parabolas.random
        rows = self._H[:, u]
        return rows[:, :, u], rows[:, :, u] - rows @ self.posterior.site_covariances() @ rows.mT

    def slope(self) -> Array:
        """The gradient of `value` in the variances."""
        u = self.parabolas.random
        curvature = diagonal(self._curvatures[1]) if self.parabolas.restricted else self._H[:, u, u]
        return (curvature - self._scores**2).sum(axis=0) / 2

    def degrees_of_freedom(self) -> Array:
        """Satterthwaite's, for each fixed parameter: 2 V² / var(V), V being its variance.

        A term that rests on differences between sites gets about their number less one.
        """
        whole, left = self._curvatures
        information = (whole * left).sum(axis=0) / 2  # on the variances
        scale = np.maximum(diagonal(information), 1e-300) ** -0.5
        V = self.posterior.sd**2
        nudged = [Marginal(self.parabolas, self.variances + h) for h in np.diag(1e-4 * scale)]
        slopes = np.array([each.posterior.sd**2 / V - 1 for each in nudged]) / 1e-4
        cov = np.linalg.pinv(information * np.outer(scale, scale), hermitian=True)
        # A million stands for the normal distribution, and can be stored where infinity cannot.
        return np.maximum(2 / np.maximum((slopes * (cov @ slopes)).sum(axis=0), 2e-6), 1.0)

"""The BFI closed forms (Jonker, Pazira and Coolen, appendix II).

    A_BFI = Λ + Σ_l P_l'(Â_l - Λ_l) P_l        θ_BFI = A_BFI⁻¹ Σ_l P_l' Â_l θ̂_l

P_l is the layout's map for site l. With P_l = I this is appendix II.A; per-site terms give II.B,
and groups give II.C.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.fit import OWN_ROBUST, SiteFit
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Blocks, Posterior, eliminate, part
from bfi_flower.models.linalg import Array, Mask, apply
from bfi_flower.models.solver import Derivatives, Likelihood


def quadratics(fits: Sequence[SiteFit]) -> Array:
    """Each site's parabola, as the matrix [[Â - Λ, Âθ̂], [θ̂'Â, θ̂'Âθ̂]]. These add up over sites."""
    d = len(fits[0].terms)
    M = np.empty((len(fits), d + 1, d + 1))
    for each, fit in zip(M, fits, strict=True):
        each[:d, :d] = fit.A_hat - fit.Lambda
        each[:d, d] = each[d, :d] = fit.A_hat @ fit.theta_hat
        each[d, d] = each[d, :d] @ fit.theta_hat
    return M


def closed_form(layout: Layout, M: Array, Lambda: Array) -> Posterior:
    try:
        blocks = Blocks(layout, M[:, :-1, :-1] + layout.spread(Lambda))
    except np.linalg.LinAlgError:
        raise FitError(
            "The sites' curvatures do not add up to a positive definite matrix. Drop collinear "
            "terms, centre and scale the columns, or raise combined_precision."
        ) from None
    return blocks.posterior(blocks.solve(layout.add_up(M[:, :-1, -1])))


def misfit(posterior: Posterior, M: Array, Lambda: Array) -> float:
    """About Σ_l (θ̂_l - θ)'Â_l(θ̂_l - θ), which is χ² where the layout is right."""
    layout = posterior.layout
    theta = posterior.theta[layout.index]
    common = theta * ~layout.own
    prior = (common * apply(layout.spread(Lambda), common)).sum()
    return float(M[:, -1, -1].sum() - (M[:, :-1, -1] * theta).sum() - prior)


def without_own(M: Array, own: Mask, Lambda: Array) -> tuple[Array, Array, Array]:
    """`eliminate` on a site's parabola, with the combined prior on its own terms.

    The third result is what the site adds to a masked sum. The gain's last column holds the own
    terms where all others are zero.
    """
    M = M.copy()
    M[..., :-1, :-1] += Lambda * np.outer(own, own)
    return eliminate(M, np.append(own, False))


def own_terms(
    fit: SiteFit, own: Mask, Lambda: Array, shared: Array, shared_cov: Array
) -> tuple[Array, Array]:
    """A site's own terms and their sds, from its fit and the published shared terms."""
    if "own_gain" in fit.sums:  # a follow-up's fit is at the anchor, and its A_hat only a diagonal
        own_cov, gain = fit.sums["own_cov"], fit.sums["own_gain"].reshape(own.sum(), -1)
        at_zero = fit.theta_hat[own] + gain @ fit.theta_hat[~own]
    else:
        own_cov, gain, _ = without_own(quadratics([fit])[0], own, Lambda)
        gain, at_zero = gain[:, :-1], gain[:, -1]
    return at_zero - gain @ shared, own_sds(own_cov, gain, shared_cov, fit.sums)


def own_sds(own_cov: Array, gain: Array, shared_cov: Array, sums: Mapping[str, Array]) -> Array:
    """The sds of a site's own terms: their error given the shared terms, and what those pass on.

    The first part is the sandwich's where `sums` has it, unless that is less than the model's, as
    it often is by chance at a small site.
    """
    alone = np.maximum(np.diag(own_cov), sums.get(OWN_ROBUST, 0.0))
    return np.sqrt(alone + np.diag(gain @ shared_cov @ gain.T))


def shared_prior(Lambda: Array, own: Mask) -> Array:
    return part(Lambda, ~own, ~own)


@dataclass
class Parabola(Likelihood):
    """A likelihood with this gradient at `centre`, and the Hessian H everywhere.

    Its value is taken from `centre`, a point near the estimate, so that nothing large cancels.
    """

    centre: Array
    gradient: Array
    H: Array

    @classmethod
    def of(cls, M: Array, centre: Array) -> "Parabola":
        """½ θ'(Â - Λ)θ - θ'Âθ̂, from one matrix of `quadratics`."""
        return cls(centre, M[:-1, :-1] @ centre - M[:-1, -1], M[:-1, :-1])

    def derivatives(self, theta: Array) -> Derivatives:
        shift = theta - self.centre
        rise = self.H @ shift
        return float(shift @ (self.gradient + rise / 2)), self.gradient + rise, self.H

    def start(self, Lambda: Array) -> Array:
        return np.array(self.centre)

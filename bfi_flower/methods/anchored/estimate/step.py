"""One Newton step from the anchor: θ = θ₀ - (H + Λ)⁻¹ (g + Λθ₀).

A step that the sums cannot support is cut short. A linear fit with a pooled variance is exact.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.blocks import Blocks
from bfi_flower.inference.closed_form import shared_prior
from bfi_flower.inference.joint import site_derivatives
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.parabola import Parabola
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.anchored.estimate.safeguard import safe_step
from bfi_flower.methods.anchored.estimate.sums import Sums, rows_of, total
from bfi_flower.methods.exact_linear.least_squares import linear_fit, linear_map
from bfi_flower.methods.exact_linear.own_coefficients import own_coefficients
from bfi_flower.models.linalg import Array, apply
from bfi_flower.models.solver import Likelihood
from bfi_flower.study.anchor import anchor_at
from bfi_flower.study.exact_fits import is_least_squares
from bfi_flower.study.study import Study

_DAMPINGS = (0.0, 1e-6, 1e-3, 0.1, 1.0, 10.0, 1e3)


class Step:
    """In the shared and per-group terms, since the sites have profiled out their own."""

    def __init__(self, study: Study, layout: Layout, units: Sequence[Sums], events: int) -> None:
        self.study, self.units, self.layout = study, units, layout.without_own()
        self.Lambda = shared_prior(study.combined_prior, study.own)
        self.anchors = np.array([anchor_at(study, site)[~study.own] for site in layout.sites])
        self.anchor = np.empty(len(self.layout.names))
        self.anchor[self.layout.index] = self.anchors
        self.is_exact = is_least_squares(study)
        self.is_convex = True
        self.sites: Sequence[Likelihood]
        self.df: Array | None = None  # of Student's t, under the model's own errors
        if self.is_exact:
            linear = list(map(_sufficient, units, self.anchors))
            hidden = [own_coefficients(study, sums) for sums in units]
            self.posterior, self.df, self.sites = linear_fit(
                self.layout, linear, self.Lambda, hidden=hidden
            )
        else:
            self.sites = list(map(_parabola, units, self.anchors))
            self.posterior = self._newton()
        self.change = self.full_change = self.posterior.theta - self.anchor
        if not self.is_exact:
            self.change = safe_step(study, self.layout, units, events, self.anchor, self.change)
            self.posterior = replace(self.posterior, theta=self.anchor + self.change)
        self.is_cut_short = not (self.is_convex and np.array_equal(self.change, self.full_change))

    def _newton(self) -> Posterior:
        prior = self.layout.spread(self.Lambda)
        _, gradients, H = site_derivatives(self.sites, self.anchors)
        gradient = self.layout.add_up(gradients + apply(prior, self.anchors))
        for damping in _DAMPINGS:  # the anchor's predictions are judged even where no step exists
            try:
                blocks = Blocks(self.layout, H + prior, damping)
            except np.linalg.LinAlgError:
                self.is_convex = False
                continue
            return blocks.posterior(self.anchor - blocks.solve(gradient))
        raise FitError("The sites' curvatures give no step. Use a first study's result as anchor.")

    def distance(self) -> float:
        """The largest change of a coefficient by the full step, in its standard errors."""
        moved = np.abs(self.full_change) / self.posterior.sd
        if self.is_exact:  # a published model's variance is often a guess
            moved = moved[self.layout.term_of < len(self.layout.terms) - 1]
        return float(moved.max(initial=0.0))

    def log_likelihoods(self) -> tuple[float, float]:
        """At the anchor and at the estimate, where a linear model takes RSS / n as in R's `lm`."""
        sites, theta = self.sites, self.posterior.theta
        if self.is_exact:
            sites = linear = list(map(_sufficient, self.units, self.anchors))
            theta = linear_map(self.layout, linear, self.Lambda, r_bfi=False).theta
        at_anchor = float(total(self.units, "log_likelihood")[0])
        before = site_derivatives(sites, self.anchors)[0]
        after = site_derivatives(sites, theta[self.layout.index])[0]
        return at_anchor, at_anchor + float((before - after).sum())

    def robust_cov(self) -> Array:
        """The sandwich C (Λ + Σ s s') C, with the rows' scores s taken at the anchor."""
        products = np.array([sums["anchor_scores"] for sums in self.units])
        if self.is_exact:
            products = np.array(list(map(_rescaled, self.units, self._log_variance_changes())))
        if self.study.model.measured:  # each per-site coefficient absorbs a row's scatter
            n, own = rows_of(self.units), sum(own_coefficients(self.study, x) for x in self.units)
            products = products * n / max(n - own, 1.0)
        C = self.posterior.cov
        return C @ self.layout.add_to_border(products + self.layout.spread(self.Lambda)) @ C

    def with_own_terms(self, shared: Posterior, layout: Layout) -> Posterior:
        """Sealed mode: the sites' own terms, moved along with the step."""
        (count, d), k = self.layout.index.shape, int(layout.own.sum())
        gain = np.array([sums["own_gain"] for sums in self.units]).reshape(count, k, d)
        own_cov = np.array([sums["own_cov"] for sums in self.units])
        if self.is_exact:
            own_cov = own_cov * np.exp(self._log_variance_changes())[:, None, None]
            gain[:, :, -1] = 0.0  # a least-squares fit does not move with the variance
        theta = np.empty(len(layout.names))
        theta[layout.border] = shared.theta
        own = np.array([sums["own_terms"] for sums in self.units])
        theta[layout.index[:, layout.own]] = own - apply(gain, self.change[self.layout.index])
        return replace(shared, layout=layout, theta=theta, gain=gain, own_cov=own_cov)

    def df_with_own_terms(self, shared: Array, layout: Layout) -> Array:
        """A site's own coefficients have the degrees of freedom of its error variance."""
        df = np.empty(len(layout.names))
        df[layout.border] = shared
        df[layout.index[:, layout.own]] = shared[self.layout.index[:, -1:]]
        return df

    def _log_variance_changes(self) -> Array:
        return self.change[self.layout.index[:, -1]]


def _parabola(sums: Sums, anchor: Array) -> Parabola:
    H = sums["hessian"]
    M = np.pad(H, (0, 1))
    M[:-1, -1] = M[-1, :-1] = H @ anchor - sums["gradient"]
    return Parabola(M, anchor)


def _sufficient(sums: Sums, anchor: Array) -> LeastSquares:
    """A linear model's derivatives at any point are its sufficient statistics, rescaled."""
    variance, n, gradient = np.exp(anchor[-1]), sums["n"][0], sums["gradient"]
    XtX, Xtr = variance * sums["hessian"][:-1, :-1], -variance * gradient[:-1]
    return LeastSquares(int(n), XtX, anchor[:-1], Xtr, variance * (n - 2 * gradient[-1]))


def _rescaled(sums: Sums, log_variance_change: float) -> Array:
    """A linear model's score products under the fitted variance instead of the anchor's.

    With c the ratio of the two, each row's score s becomes c s, plus (1 - c)/2 in its last term.
    """
    c, gradient = np.exp(-log_variance_change), sums["gradient"]
    shift = np.zeros(len(gradient))
    shift[-1] = (1 - c) / 2
    cross = c * np.outer(gradient, shift)
    return c**2 * sums["anchor_scores"] + cross + cross.T + sums["n"][0] * np.outer(shift, shift)

"""One Newton step from the anchor: θ = θ₀ - (H + Λ)⁻¹ (g + Λθ₀).

A step that the sums cannot support is cut short. A linear fit with a pooled variance is exact.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.closed_form import Parabola
from bfi_flower.inference.joint import site_derivatives
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Blocks, Posterior, part
from bfi_flower.inference.robust import with_own_errors
from bfi_flower.methods.anchored.estimate.safeguard import safe_step
from bfi_flower.methods.anchored.estimate.sums import Sums, rows_of, total
from bfi_flower.methods.exact_linear.least_squares import linear_fit, linear_map
from bfi_flower.methods.exact_linear.release import own_coefficients
from bfi_flower.models.linalg import Array, apply
from bfi_flower.models.solver import Likelihood
from bfi_flower.study.anchor import anchor_at
from bfi_flower.study.study import Study

_DAMPINGS = (0.0, 1e-6, 1e-3, 0.1, 1.0, 10.0, 1e3)


class Step:
    """In the shared and per-group terms, since the sites have profiled out their own."""

    def __init__(self, study: Study, layout: Layout, units: Sequence[Sums], events: int) -> None:
        self.study, self.units, self.layout = study, units, layout.without_own()
        self.Lambda = study.shared_prior
        self.anchors = np.array([anchor_at(study, site)[~study.own] for site in layout.sites])
        self.anchor = np.empty(len(self.layout.names))
        self.anchor[self.layout.index] = self.anchors
        self.is_convex = True
        self.sites: Sequence[Likelihood]
        self.df: Array | None = None  # of Student's t, under the model's own errors
        self._take(events)
        self.is_cut_short = not (self.is_convex and np.array_equal(self.change, self.full_change))

    def _take(self, events: int) -> None:
        gradients, H = (np.array([x[name] for x in self.units]) for name in ("gradient", "hessian"))
        self.sites = list(map(Parabola, self.anchors, gradients, H))
        whole = self._newton(gradients, H)
        self.full_change = full = whole.theta - self.anchor
        self.change = safe_step(self.study, self.layout, self.units, events, self.anchor, full)
        self.posterior = replace(whole, theta=self.anchor + self.change)

    def _newton(self, gradients: Array, H: Array) -> Posterior:
        prior = self.layout.spread(self.Lambda)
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
        return float(self._moves().max(initial=0.0))

    def variance_left(self, units: Sequence[Sums], explained: float, terms: int) -> float:
        """The factor on the anchor's error variance, once so many terms have explained so much."""
        return 1.0

    def _moves(self) -> Array:
        return np.abs(self.full_change) / self.posterior.sd

    def log_likelihoods(self) -> tuple[float, float]:
        """At the anchor and at the estimate."""
        sites, theta = self._maximised()
        at_anchor = float(total(self.units, "log_likelihood")[0])
        before = site_derivatives(sites, self.anchors)[0]
        after = site_derivatives(sites, theta[self.layout.index])[0]
        return at_anchor, at_anchor + float((before - after).sum())

    def _maximised(self) -> tuple[Sequence[Likelihood], Array]:
        return self.sites, self.posterior.theta

    def robust_cov(self) -> Array:
        """The sandwich C (Λ + Σ s s') C, with the rows' scores s taken at the anchor."""
        products = self._score_products()
        if self.study.model.measured:  # each per-site coefficient absorbs a row's scatter
            n, own = rows_of(self.units), sum(own_coefficients(self.study, x) for x in self.units)
            products = products * n / max(n - own, 1.0)
        C = self.posterior.cov
        return C @ self.layout.add_to_border(products + self.layout.spread(self.Lambda)) @ C

    def _score_products(self) -> Array:
        return np.array([sums["anchor_scores"] for sums in self.units])

    def with_own_terms(self, shared: Posterior, layout: Layout) -> Posterior:
        """Sealed mode: the sites' own terms, moved along with the step."""
        (count, d), k = self.layout.index.shape, int(layout.own.sum())
        gain = np.array([sums["own_gain"] for sums in self.units]).reshape(count, k, d)
        own_cov = np.array([sums["own_cov"] for sums in self.units])
        gain, own_cov = self._at_estimate(gain, own_cov)
        theta = np.empty(len(layout.names))
        theta[layout.border] = shared.theta
        own = np.array([sums["own_terms"] for sums in self.units])
        theta[layout.index[:, layout.own]] = own - apply(gain, self.change[self.layout.index])
        return replace(shared, layout=layout, theta=theta, gain=gain, own_cov=own_cov)

    def _at_estimate(self, gain: Array, own_cov: Array) -> tuple[Array, Array]:
        return gain, own_cov

    def with_robust_own_terms(self, posterior: Posterior) -> Posterior:
        """The sandwich for the sites' own terms too, in a result of `with_own_terms`."""
        own, W = posterior.layout.own, posterior.own_cov
        products = self._own_score_products().reshape(len(W), own.sum(), -1)
        of_own, with_rest = np.split(products, [own.sum()], axis=2)
        alone = W @ (of_own + part(self.study.combined_prior, own, own)) @ W
        cross = W @ with_rest @ posterior.layout.of_border(self.posterior.cov)
        return with_own_errors(posterior, alone, cross)

    def _own_score_products(self) -> Array:
        return np.array([sums["own_scores"] for sums in self.units])

    def df_with_own_terms(self, shared: Array, layout: Layout) -> Array:
        """A site's own coefficients have the degrees of freedom of its error variance."""
        df = np.empty(len(layout.names))
        df[layout.border] = shared
        df[layout.index[:, layout.own]] = shared[self.layout.index[:, -1:]]
        return df


class LeastSquaresStep(Step):
    """For a linear model, whose sums at any anchor give its exact fit."""

    def _take(self, events: int) -> None:
        linear = list(map(_sufficient, self.units, self.anchors))
        hidden = [own_coefficients(self.study, sums) for sums in self.units]
        fit = linear_fit(self.layout, linear, self.Lambda, hidden=hidden)
        self.posterior, self.df, self.sites = fit
        self.change = self.full_change = self.posterior.theta - self.anchor

    def variance_left(self, units: Sequence[Sums], explained: float, terms: int) -> float:
        n, misfit = total(units, "n")[0], total(units, "gradient")[-1]
        return float((n - 2 * misfit - explained) / (n - terms))

    def _moves(self) -> Array:
        """Without the variance, which in a published model is often a guess."""
        return super()._moves()[self.layout.term_of < len(self.layout.terms) - 1]

    def _maximised(self) -> tuple[Sequence[Likelihood], Array]:
        """With the variance RSS / n, as in R's `lm`."""
        linear = list(map(_sufficient, self.units, self.anchors))
        return linear, linear_map(self.layout, linear, self.Lambda, r_bfi=False).theta

    def _score_products(self) -> Array:
        return np.array(list(map(_rescaled, self.units, self._log_variance_changes())))

    def _own_score_products(self) -> Array:
        return super()._own_score_products() * np.exp(-2 * self._log_variance_changes())[:, None]

    def _at_estimate(self, gain: Array, own_cov: Array) -> tuple[Array, Array]:
        gain[:, :, -1] = 0.0  # a least-squares fit does not move with the variance
        return gain, own_cov * np.exp(self._log_variance_changes())[:, None, None]

    def _log_variance_changes(self) -> Array:
        return self.change[self.layout.index[:, -1]]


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

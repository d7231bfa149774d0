"""A stand-in for a site's logistic or Poisson likelihood (docs/methods/estimation.md).

Three sums over the site's rows are known: of xx', of b''(θ̂·x) xx' = Â - Λ, and of
b'(θ̂·x) x = X'y - Λθ̂. A cloud of points is weighted until it has them too.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.families.glm import CanonicalGLM
from bfi_flower.families.inputs import Observations
from bfi_flower.inference.closed_form import Parabola
from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.stand_in.tilt import Constraints, tilt
from bfi_flower.models.linalg import Array, gram
from bfi_flower.models.solver import Derivatives, Likelihood

_LARGEST_MISS = 0.25  # relative to the sum itself


@dataclass
class Cloud:
    X: Array
    offset: Array
    weights: Array
    shapes: Array  # third and fourth powers of the standardised numeric columns
    shape_targets: Array  # their means at the site, rounded


@dataclass
class StandIn(Likelihood):
    """The cloud's Σ w b(θ·x), with the linear term that gives it the site's gradient at θ̂.

    Where there is no cloud, the site's parabola takes its place, as in the closed forms.
    """

    fit: SiteFit
    cloud: Likelihood
    matched: bool = False

    def __post_init__(self) -> None:
        theta = self.fit.theta_hat
        self._linear = -self.fit.Lambda @ theta - self.cloud.derivatives(theta)[1]

    def derivatives(self, theta: Array) -> Derivatives:
        value, gradient, H = self.cloud.derivatives(theta)
        return value + float(self._linear @ theta), gradient + self._linear, H

    def start(self, Lambda: Array) -> Array:
        return self.fit.theta_hat


def stand_in(family: CanonicalGLM, fit: SiteFit, draw: Callable[[SiteFit, int], Cloud]) -> StandIn:
    """A site that is not matched gets a denser cloud, unless it has too few rows to be."""
    found = _without_cloud(fit)
    for density in (1, 4) if fit.n > len(fit.terms) else (1,):
        with np.errstate(all="ignore"), suppress(FitError, np.linalg.LinAlgError):
            found = _matched(family, fit, draw(fit, density))
        if found.matched:
            break
    return found


def _without_cloud(fit: SiteFit) -> StandIn:
    return StandIn(fit, Parabola(fit.theta_hat, 0 * fit.theta_hat, fit.A_hat - fit.Lambda))


def _matched(family: CanonicalGLM, fit: SiteFit, cloud: Cloud) -> StandIn:
    assert fit.moments and fit.moments.Xty is not None
    n, d, theta = fit.n, len(fit.terms), fit.theta_hat
    mean = fit.moments.mean[:d]
    xx = fit.moments.cov[:d, :d] + np.outer(mean, mean)

    _, mu, variance = family.cumulant(cloud.X @ theta + cloud.offset)
    usable = np.isfinite(mu * cloud.X.sum(axis=1))
    X, mu, variance = cloud.X[usable], mu[usable], variance[usable]
    if not cloud.weights[usable].sum() > 0:
        return _without_cloud(fit)
    base = cloud.weights[usable] / cloud.weights[usable].sum()

    # Each mean is taken in the coordinates that make it the identity, so a miss is relative:
    # a rare level counts as much as a common one, and units do not matter.
    squares = []
    curved = X * np.sqrt(variance)[:, None], (fit.A_hat - fit.Lambda) / n
    for (v, S), floor in (((X, xx), 0.0), (curved, 1e-5 * np.diag(fit.Lambda) / n)):
        W = _whitener((S + gram(v, base)) / 2, floor)
        squares.append((W.T @ v.T, W.T @ S @ W))
    typical = base @ mu
    u = np.column_stack([X * (mu - typical)[:, None], np.ones(len(X))])
    t = np.append((fit.moments.Xty - fit.Lambda @ theta) / n - typical * mean, 1.0)
    # Where all points have one mean, u is only rounding, which the floor keeps small.
    W = _whitener(gram(u, base), 1e-4 * typical**2 * np.append(np.diag(xx), 0.0))
    shapes = cloud.shapes[usable]
    loose = 1 / np.sqrt(1 + base @ shapes**2)  # these are rounded, so they bind less
    linear = (
        np.vstack([W.T @ u.T, (shapes * loose).T]),
        np.append(t @ W, cloud.shape_targets * loose),
    )
    w, miss = tilt(base, Constraints(squares, linear), n)

    kept = w > 1e-12 / len(w)
    points = family.likelihood(
        Observations(X[kept], np.zeros(kept.sum()), cloud.offset[usable][kept]), n * w[kept]
    )
    exact = miss[: len(miss) - len(loose)]
    return StandIn(fit, points, matched=bool(np.abs(exact).max() < _LARGEST_MISS))


def _whitener(S: Array, floor: Array | float = 0.0) -> Array:
    """A triangular W with W'SW = I, except in directions where S is no more than rounding."""
    scale = np.sqrt(np.maximum(np.diag(S), 0) + floor)
    scale = 1 / np.where(scale > 0, scale, np.inf)
    root = np.linalg.cholesky(S * np.outer(scale, scale) + 1e-9 * np.eye(len(S)))
    return scale[:, None] * np.linalg.inv(root).T

"""A stand-in for a site's logistic or Poisson likelihood, from what it sent (docs/refined.md).

Three sums over the site's rows are known: of xx', of b''(θ̂·x) xx' = Â - Λ, and of
b'(θ̂·x) x = X'y - Λθ̂. A cloud of points is weighted until it has them too.
"""

from dataclasses import dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.tilt import Constraints, tilt
from bfi_flower.models.glm import GLM
from bfi_flower.models.linalg import Array, gram
from bfi_flower.models.solver import Derivatives, Likelihood

RIDGE = 1e-4
_LARGEST_MISS = 0.25  # relative to the sum itself


@dataclass
class Cloud:
    X: Array
    offset: Array
    weights: Array


@dataclass
class StandIn(Likelihood):
    """The cloud's Σ w b(θ·x), with the linear term that gives it the site's gradient at θ̂.

    With no cloud it is the site's parabola, as in the closed forms.
    """

    fit: SiteFit
    cloud: GLM | None = None
    matched: bool = False

    def __post_init__(self) -> None:
        theta = self.fit.theta_hat
        self._linear = -self.fit.Lambda @ theta - self._curved(theta)[1]

    def _curved(self, theta: Array) -> Derivatives:
        if self.cloud:
            return self.cloud.derivatives(theta)
        H, shift = self.fit.A_hat - self.fit.Lambda, theta - self.fit.theta_hat
        return float(shift @ H @ shift) / 2, H @ shift, H

    def derivatives(self, theta: Array) -> Derivatives:
        value, gradient, H = self._curved(theta)
        return value + self._linear @ theta, gradient + self._linear, H

    def start(self, Lambda: Array) -> Array:
        return self.fit.theta_hat


def stand_in(family: type[GLM], fit: SiteFit, cloud: Cloud) -> StandIn:
    try:
        with np.errstate(all="ignore"):
            return _matched(family, fit, cloud)
    except (FitError, np.linalg.LinAlgError):
        return StandIn(fit)


def _matched(family: type[GLM], fit: SiteFit, cloud: Cloud) -> StandIn:
    assert fit.moments and fit.moments.Xty is not None
    d, theta = len(fit.terms), fit.theta_hat
    mean = fit.moments.mean[:d]
    XtX = fit.n * (fit.moments.cov[:d, :d] + np.outer(mean, mean))
    H = fit.A_hat - fit.Lambda

    _, mu, variance = family.cumulant(cloud.X @ theta + cloud.offset)
    usable = np.isfinite(mu * cloud.X.sum(axis=1))
    X, offset, base = cloud.X[usable], cloud.offset[usable], cloud.weights[usable]
    mu, variance = mu[usable], variance[usable]
    if not base.sum() > 0:
        return StandIn(fit)
    base = base * (fit.n / base.sum())

    # Each sum is taken in the coordinates that make it the identity, so a miss is relative:
    # a rare level counts as much as a common one, and units do not matter.
    squares = []
    for v, S in ((X, XtX), (X * np.sqrt(variance)[:, None], H)):
        W = _whitener((S + gram(v, base)) / 2)
        squares.append((v @ W, W.T @ S @ W))
    typical = base @ mu / fit.n
    u = np.column_stack([X * (mu - typical)[:, None], np.ones(len(X))])
    t = np.append(fit.moments.Xty - fit.Lambda @ theta - typical * fit.n * mean, fit.n)
    W = _whitener(gram(u, base) * fit.n)
    w, miss = tilt(
        base / fit.n,
        Constraints([(v * np.sqrt(fit.n), S) for v, S in squares], (u @ W * fit.n, t @ W)),
        RIDGE,
    )
    w = w * fit.n

    kept = w > 1e-12 * fit.n / len(w)
    points = family(X[kept], np.zeros(np.count_nonzero(kept)), offset[kept], w[kept])
    return StandIn(fit, points, matched=bool(np.abs(miss).max() < _LARGEST_MISS))


def _whitener(S: Array) -> Array:
    """W with W'SW = I, without the directions in which S is zero."""
    scale = np.where(np.diag(S) > 0, np.diag(S), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(S * np.outer(scale, scale))
    kept = values > 1e-12
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])

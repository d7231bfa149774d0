"""The sd of a random intercept, from the minima on the grid: its profile likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri

from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array, apply
from bfi_flower.models.solver import Likelihood

_RISE = chdtri(1, 0.05) / 2  # of -log L at the ends of a 95% interval
_STEPS = 4001
_LINEAR_BELOW = 0.04  # the grid is about even in arcsinh(sd / this)


@dataclass
class Minimum:
    posterior: Posterior
    value: float  # of -log L and the prior

    @classmethod
    def at(cls, posterior: Posterior, groups: Sequence[Likelihood], Lambda: Array) -> "Minimum":
        layout = posterior.layout
        local = posterior.theta[layout.index]
        misfit = sum(each.derivatives(at)[0] for each, at in zip(groups, local, strict=True))
        prior = (local * apply(layout.spread(Lambda), local)).sum() / 2
        return cls(posterior, float(misfit + prior))


@dataclass(frozen=True)
class RandomIntercept:
    """The sd of the site effects, on the scale of the linear predictor."""

    sd: float
    lower: float  # the 95% profile likelihood interval; it may start at zero
    upper: float  # inf where it passes the end of the grid
    p: float  # against zero, by the likelihood ratio on a boundary; NaN if there is no fit at zero
    beyond_grid: bool  # the sd is at least `sd`, and the coefficients' sds are too small


def best_sd(
    sds: Sequence[float], minima: Sequence[Minimum], in_error_sds: bool
) -> tuple[Minimum, RandomIntercept]:
    """The fit at the likeliest sd, from those at two or more `sds`, and what is known of that sd.

    The covariance includes what the doubt about the sd passes on to the coefficients.
    """
    values = np.array([each.value for each in minima])
    near = _near_minimum(values)
    knots, kept = np.array(sds)[near], minima[near]
    fine = np.linspace(knots[0], knots[-1], _STEPS)
    profile = _profile(knots, values[near], fine)
    best = int(profile.argmin())
    inside = np.flatnonzero(profile <= profile[best] + _RISE)

    thetas = _spline(knots, np.array([each.posterior.theta for each in kept]), fine)
    cov = _covariance(knots, np.array([each.posterior.cov for each in kept]), fine[best])
    passed_on = (thetas[inside[-1]] - thetas[inside[0]]) / (2 * np.sqrt(2 * _RISE))
    cov += np.outer(passed_on, passed_on)
    posterior = replace(kept[0].posterior, theta=thetas[best], cov=cov)

    site_sd = fine * np.exp(thetas[:, -1] / 2) if in_error_sds else fine
    ratio = 2 * max(values[0] - profile[best], 0.0)
    p = chdtrc(1, ratio) / 2 if best or knots[0] else 1.0
    random = RandomIntercept(
        sd=float(site_sd[best]),
        lower=float(site_sd[inside[0]]) if inside[0] else 0.0,
        upper=float(site_sd[inside[-1]]) if inside[-1] < _STEPS - 1 else np.inf,
        p=np.nan if sds[0] else float(p),
        beyond_grid=best == _STEPS - 1,
    )
    return Minimum(posterior, float(profile[best])), random


def _near_minimum(values: Array) -> slice:
    """The likely knots, and two more on each side. Far ones would only make a spline swing."""
    likely = np.flatnonzero(values <= values.min() + _RISE)
    return slice(max(likely[0] - 2, 0), likely[-1] + 3)


def _profile(knots: Array, values: Array, at: Array) -> Array:
    """The curve that sites of one size would give, plus a spline through what that leaves.

    With a site's own estimate of variance a, that curve is A + B log(sd² + a) + C / (sd² + a).
    """
    if len(knots) < 4:
        return _spline(knots, values, at)

    def basis(sds: Array, a: float) -> Array:
        return np.column_stack([np.ones(len(sds)), np.log(sds**2 + a), 1 / (sds**2 + a)])

    rise = values - values.min()
    fits = []
    for a in np.logspace(-7, 1, 65):
        weights = np.linalg.lstsq(basis(knots, a), rise)[0]
        left = rise - basis(knots, a) @ weights
        fits.append((left @ left, a, weights, left))
    _, a, weights, left = min(fits, key=lambda fit: fit[0])
    return values.min() + basis(at, a) @ weights + _spline(knots, left, at)


def _spline(knots: Array, values: Array, at: Array) -> Array:
    """A cubic spline, flat at an sd of zero, since all depends on the sd through its square."""
    from scipy.interpolate import CubicSpline  # slow to import

    first = "not-a-knot" if knots[0] else "clamped"
    spline = CubicSpline(np.arcsinh(knots / _LINEAR_BELOW), values, bc_type=(first, "not-a-knot"))
    return spline(np.arcsinh(at / _LINEAR_BELOW))


def _covariance(knots: Array, covs: Array, sd: float) -> Array:
    """Linear in sd² between two knots, as the intercept's variance is; so it stays positive."""
    weights = [np.interp(sd**2, knots**2, unit) for unit in np.eye(len(knots))]
    return np.tensordot(weights, covs, 1)

"""Where a site expects the pooled estimate: a normal distribution, from its own rows alone."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bfi_flower.families.working_prior import Problem
from bfi_flower.methods.polynomial.points import cloud
from bfi_flower.models.linalg import Array, Mask, inverse
from bfi_flower.models.solver import Derivatives, Stack, minimise, newton_step

_MANY_ROWS = 2000  # from here the posterior is as good as normal
_MANY_FOR_RARE = 10_000  # from here the prior hardly matters even to a rare level
_ROUNDS, _POINTS, _STEP = 6, 64, 0.7  # of the variational fit
_TAILS, _WIDENINGS = 3, 12  # the working prior's degrees of freedom, and the most steps toward them

# Of the slopes' mean square, as a multiple of the working prior's variance: what counts as usual,
# and the most that the variance grows. Without that bound a separated site would run off.
_USUAL, _MOST_STRETCH = 1.5, 25.0

# A belief that is too wide errs as much as one too narrow, and the working prior is wide so as to
# suit all data. So the belief keeps these shares of its variance, and of the part due to the prior.
_KEPT, _KEPT_OF_PRIOR = 0.85, 0.5


@dataclass
class Belief:
    """θ = mean + root z, for a standard normal z. `root` may have more columns than rows."""

    mean: Array
    root: Array

    def of(self, kept: Mask) -> "Belief":
        """The marginal of some terms, with a square root whose diagonal is positive.

        With fixed signs, beliefs that are nearly alike put their points in nearly the same places.
        """
        root = np.linalg.qr(self.root[kept].T).R.T
        return Belief(self.mean[kept], root * np.copysign(1.0, np.diag(root)))

    def turned(self, seed: int) -> "Belief":
        """The same belief with a rotated root, so that it puts the same points in other places.

        The error that comes of a finite number of points then differs by site, and cancels.
        """
        d = len(self.mean)
        rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(d, d))).Q
        return Belief(self.mean, self.root @ rotation)

    def widened(self, direction: Array) -> "Belief":
        return Belief(self.mean, np.column_stack([self.root, direction]))


@dataclass
class _WorkingPosterior:
    """Minus its logarithm, in the problem's z."""

    problem: Problem
    prior: Array  # the study's, on the own terms
    dispersion: float = 1.0

    def around(self, centre: Array, shifts: Array) -> Stack:
        """At centre + shifts. The barrier is taken at the centre, where it is finite."""
        problem, z = self.problem, centre + shifts
        axes, theta = problem.axes, problem.origin + z @ problem.axes.T
        values, gradients, H = (each / self.dispersion for each in problem.surface(theta))
        pull = theta @ self.prior
        values += ((theta * pull).sum(axis=1) + ((z / problem.sd) ** 2).sum(axis=1)) / 2
        if problem.barrier:
            counts = problem.counts + problem.prior_counts
            more = problem.barrier.at(problem.origin + axes @ centre, counts)
            values, gradients, H = values + more[0], gradients + more[1], H + more[2]
        H = axes.T @ (H + self.prior) @ axes + np.diag(problem.sd**-2)
        return values, (gradients + pull) @ axes + z / problem.sd**2, H

    def at(self, z: Array) -> Derivatives:
        values, gradients, H = self.around(z, np.zeros((1, len(z))))
        return values[0], gradients[0], H[0]

    def mode(self, start: Array) -> tuple[Array, Array]:
        return minimise(self.at, newton_step, start, tolerance=1e-3)

    def variational(self, mean: Array, H: Array, rounds: int) -> tuple[Array, Array]:
        """The normal under which the gradient averages zero, and the Hessian its precision.

        With few events the posterior is skew, and the normal at its mode reaches far into rates
        that the rows rule out.
        """
        z, cov = cloud(len(mean), _POINTS), inverse(H)
        for _ in range(rounds):
            _, gradients, hessians = self.around(mean, z @ np.linalg.cholesky(cov).T)
            H = (H + hessians.mean(axis=0)) / 2
            cov = inverse(H)
            mean = mean - _STEP * cov @ gradients.mean(axis=0)
        if not np.isfinite(self.at(mean)[0]):
            raise np.linalg.LinAlgError("not finite")
        return mean, H


def believe(problem: Problem, own: Mask, own_prior: Array, patients: int) -> tuple[Belief, Belief]:
    """The site's beliefs for its polynomial and for its parabola.

    Each is the posterior under a working prior, plus the doubt that is due as sites differ. The
    parabola's prior is wider for rare levels. Without that, a rare level with a strong effect would
    get too little curvature, and the trustee's start would lie far beyond the estimate.
    """
    prior = np.zeros((len(own), len(own)))
    prior[np.ix_(own, own)] = own_prior
    posterior = _WorkingPosterior(problem, prior)
    mean, H = posterior.mode(np.zeros(len(own)))
    if problem.dispersion:
        fitted = len(own) - float(np.diag(inverse(H)) @ problem.sd**-2)
        theta = problem.origin + problem.axes @ mean
        posterior = replace(posterior, dispersion=problem.dispersion(theta, fitted))
        mean, H = posterior.mode(mean)
    posterior, mean, H = _with_heavy_tails(posterior, mean, H)
    problem = posterior.problem
    if patients < _MANY_ROWS:
        with suppress(np.linalg.LinAlgError):  # the mode will do
            mean, H = posterior.variational(mean, H, _ROUNDS)
    narrow = wide = _belief(problem, mean, H)
    if patients < _MANY_FOR_RARE and (problem.rarity > 1).any():
        problem = replace(problem, sd=problem.sd * problem.rarity)
        with suppress(np.linalg.LinAlgError):
            found = replace(posterior, problem=problem).variational(mean, H, _ROUNDS // 2)
            wide = _belief(problem, *found)
    return narrow, wide


def _belief(problem: Problem, mean: Array, H: Array) -> Belief:
    cov = inverse(H)
    from_prior = (cov / problem.sd**2) @ cov
    cov = _KEPT * (cov - (1 - _KEPT_OF_PRIOR) * from_prior) + np.diag(problem.doubt**2)
    sizes, vectors = np.linalg.eigh(cov)
    root = (vectors * np.sqrt(np.maximum(sizes, problem.doubt.min() ** 2))) @ vectors.T
    return Belief(problem.origin + problem.axes @ mean, problem.axes @ root)


def _with_heavy_tails(
    posterior: _WorkingPosterior, mean: Array, H: Array
) -> tuple[_WorkingPosterior, Array, Array]:
    """Widen the prior of each `heavy` term that the rows place far out: EM for Student's t."""
    problem = posterior.problem
    for _ in range(_WIDENINGS):
        squares = mean**2 + np.diag(inverse(H))
        variance = problem.sd**2 * _stretch(problem, squares)
        excess = np.maximum(squares - variance, 0.0) * problem.heavy
        sd = np.sqrt(variance + excess / (_TAILS + 1))
        if (sd < 1.05 * posterior.problem.sd).all():
            break
        posterior = replace(posterior, problem=replace(problem, sd=sd))
        mean, H = posterior.mode(mean)
    return posterior, mean, H


def _stretch(problem: Problem, squares: Array) -> Array:
    """The factor on each prior variance, where the slopes are strong as a whole.

    Rows that nearly separate show the slopes' ratios well and their size badly, so a tight prior
    on one slope would shrink them all, and alike at every site. The level widens half as fast.
    """
    if not problem.joint.any():
        return np.ones(len(squares))
    strength = (squares / problem.sd**2)[problem.joint].mean()
    factor = np.clip(1 + 2 * (strength - _USUAL), 1.0, _MOST_STRETCH)
    return np.where(problem.joint, factor, np.sqrt(factor))

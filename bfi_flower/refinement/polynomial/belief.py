"""Where a site expects the pooled estimate: a normal distribution, from its own rows alone."""

from dataclasses import dataclass

import numpy as np

from bfi_flower.models.linalg import Array, Mask, damped, inverse, solve
from bfi_flower.models.solver import Derivatives, minimise
from bfi_flower.refinement.polynomial.points import cloud
from bfi_flower.refinement.polynomial.problem import Problem
from bfi_flower.refinement.polynomial.tensor import Stack

MODE = "is"
_FEW_ROWS = 2000  # with more, the posterior is as good as normal


@dataclass
class Belief:
    """θ = mean + root z, for a standard normal z. `root` may have more columns than rows."""

    mean: Array
    root: Array

    def of(self, kept: Mask) -> "Belief":
        """The marginal of some terms, with a square root."""
        return Belief(self.mean[kept], np.linalg.qr(self.root[kept].T, mode="r").T)

    def widened(self, direction: Array) -> "Belief":
        return Belief(self.mean, np.column_stack([self.root, direction]))


def believe(problem: Problem, own: Mask, own_prior: Array, rows: int) -> Belief:
    """The posterior under the working prior, plus the doubt that is due as sites differ."""
    axes, d = problem.axes, len(own)
    prior = np.zeros((d, d))
    prior[np.ix_(own, own)] = own_prior

    def posterior(z: Array) -> Stack:
        theta = problem.origin + z @ axes.T
        values, gradients, H = problem.surface(theta)
        pull = theta @ prior
        values += ((theta * pull).sum(axis=1) + ((z / problem.sd) ** 2).sum(axis=1)) / 2
        if problem.events:
            values -= problem.events * np.log(np.maximum(theta[:, -1], 0))
            gradients[:, -1] -= problem.events / theta[:, -1]
            H[:, -1, -1] += problem.events / theta[:, -1] ** 2
        H = axes.T @ (H + prior) @ axes + np.diag(problem.sd**-2)
        return values, (gradients + pull) @ axes + z / problem.sd**2, H

    def at_one(z: Array) -> Derivatives:
        values, gradients, H = posterior(z[None])
        return values[0], gradients[0], H[0]

    mean, H = minimise(
        at_one, lambda H, g, damping: solve(damped(H, damping), g), np.zeros(d), tolerance=1e-3
    )
    cov = inverse(H)
    if rows < _FEW_ROWS and MODE != "laplace":
        z = cloud(d, 128)
        points = mean + z @ np.linalg.cholesky(cov).T
        values = posterior(points)[0]
        log_weights = np.nan_to_num((z * z).sum(axis=1) / 2 - values, nan=-np.inf)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        trust = 1 / (1 + d * weights @ weights)
        shift = weights @ points - mean
        mean = mean + trust * shift
        if MODE == "is":
            apart = points - weights @ points
            cov = trust * (apart.T * weights) @ apart + (1 - trust) * cov
    root = np.linalg.cholesky(cov + np.diag(problem.doubt**2))
    return Belief(problem.origin + axes @ mean, axes @ root)

"""A site's -log L as a surface: its value, gradient and Hessian at many points in one call.

`looped` serves any likelihood. The others give the same numbers much faster.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from bfi_flower.methods.polynomial.tensor import Stack
from bfi_flower.models.gaussian import Gaussian
from bfi_flower.models.glm import GLM
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.solver import Likelihood

Surface = Callable[[Array], Stack]

_BLOCK_CELLS = 60_000  # rows times points: the arrays of a block stay in cache


def looped(likelihood: Likelihood) -> Surface:
    def surface(points: Array) -> Stack:
        values, gradients, hessians = zip(*map(likelihood.derivatives, points), strict=True)
        return np.array(values), np.array(gradients), np.array(hessians)

    return surface


def blocks(rows: int, width: int) -> Iterator[slice]:
    """Runs of rows, for work that takes `width` numbers a row."""
    size = max(128, _BLOCK_CELLS // width)
    return (slice(first, first + size) for first in range(0, rows, size))


@cache
def _triangle(d: int) -> tuple[Index, Index, Index]:
    """The rows and columns of an upper triangle, and each entry's place in it."""
    i, j = np.triu_indices(d)
    place = np.empty((d, d), dtype=np.intp)
    place[i, j] = place[j, i] = np.arange(len(i))
    return i, j, place


def grams(X: Array, weights: Array) -> Array:
    """X' diag(w) X for each row w of `weights`, as its upper triangle; see `square`."""
    i, j, _ = _triangle(X.shape[1])
    if len(weights) == 1:  # not worth forming the products of all pairs of columns
        return ((X.T * weights) @ X)[None, i, j]
    columns = np.ascontiguousarray(X.T)
    return weights @ (columns[i] * columns[j]).T


def square(triangles: Array, d: int) -> Array:
    return triangles[:, _triangle(d)[2]]


def glm_surface(model: GLM) -> Surface:
    """Σ b(η) - yη, with η = x'θ + offset."""
    n, d = model.X.shape
    observed = model.y @ model.X

    def surface(points: Array) -> Stack:
        count = len(points)
        values, gradients = -points @ observed, np.tile(-observed, (count, 1))
        triangles = np.zeros((count, d * (d + 1) // 2))
        for rows in blocks(n, max(count, d)):
            X = model.X[rows]
            eta = points @ X.T
            if model.offset is not None:
                eta += model.offset[rows]
                values -= model.y[rows] @ model.offset[rows]
            b, mean, variance = model.cumulant(eta)
            values += b.sum(axis=1)
            gradients += mean @ X
            triangles += grams(X, variance)
        return values, gradients, square(triangles, d)

    return surface


def gaussian_surface(model: Gaussian) -> Surface:
    """½ [RSS(β) exp(-t) + n t + penalty exp(t)], in θ = (β, t)."""

    def surface(points: Array) -> Stack:
        shift, t = points[:, :-1] - model.centre, points[:, -1]
        precision = np.exp(-t)
        Xtr = model.Xtr - shift @ model.XtX
        misfit = (model.rss - (shift * (model.Xtr + Xtr)).sum(axis=1)) * precision / 2
        penalty = model.variance_penalty / precision / 2
        pull = Xtr * precision[:, None]
        H = np.empty((len(points), points.shape[1], points.shape[1]))
        H[:, :-1, :-1] = model.XtX * precision[:, None, None]
        H[:, :-1, -1] = H[:, -1, :-1] = pull
        H[:, -1, -1] = misfit + penalty
        gradients = np.column_stack([-pull, model.n / 2 - misfit + penalty])
        return misfit + model.n * t / 2 + penalty, gradients, H

    return surface


def cox_surface(
    X: Array, stop: Array, event: Array, entry: Array | None, offset: Array | None, efron: bool
) -> Surface:
    """Σ_j log Σ_i R_ji exp η_i - Σ_events η, for a site small enough to hold R whole.

    R_ji is the share of row i that is at risk at event j: under Efron's rule, less than 1 for
    the rows tied with it.
    """
    X, d = X - X.mean(axis=0), X.shape[1]
    times = np.sort(stop[event > 0])
    R = (stop >= times[:, None]) * 1.0
    if entry is not None:
        R *= entry < times[:, None]
    if efron:
        first, after = np.searchsorted(times, times), np.searchsorted(times, times, "right")
        gone = (np.arange(len(times)) - first) / (after - first)
        R -= gone[:, None] * (stop == times[:, None]) * event
    RX = (R.T[:, :, None] * X[:, None, :]).reshape(len(X), -1)

    def surface(points: Array) -> Stack:
        eta = points @ X.T + (0.0 if offset is None else offset)
        eta -= eta.max(axis=1, keepdims=True)
        risk = np.exp(eta)
        share = 1 / (risk @ R.T)
        expected = risk * (share @ R)
        means = (risk @ RX).reshape(len(points), len(times), d) * share[:, :, None]
        values = -np.log(share).sum(axis=1) - eta @ event
        return values, (expected - event) @ X, square(grams(X, expected), d) - means.mT @ means

    return surface

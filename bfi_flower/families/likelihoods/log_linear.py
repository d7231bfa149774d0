"""Evaluates proportional hazards at many points, in coordinates ω that make the log hazard linear.

    -log L = Σ_i exp(η_i) Σ_j w_ij exp(B_ij'ω) - Σ_events [η_i + b(t_i)'ω] + constant

The inner sum is the cumulative baseline of row i: exact for pieces and for the Weibull (which also
has the term that its `Coordinates` leave out), and a quadrature otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from bfi_flower.families.likelihoods.hazard import HazardLikelihood
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Stack
from bfi_flower.models.surfaces import grams, summed
from bfi_flower.models.triangles import square

_NODES_A_TERM = 5  # of Gauss-Legendre; ten integrate a hazard that grows e^10-fold to 1e-9


class LogLinear(NamedTuple):
    """A baseline hazard in that form, over the rows of one site."""

    nodes: list[tuple[Array, Array]]  # for each j: w_j and B_j, with a row for each patient
    at_events: Array  # Σ_events b(t)
    constant: Array  # the ω of the hazard 1

    @classmethod
    def of_powers(cls, size: int, entry: Array, stop: Array, died: Array) -> Self:
        """Returns the form of a log hazard that is a polynomial in t, with `size` coefficients."""
        half = (stop - entry) / 2
        nodes = [
            (w * half, np.vander(entry + (1 + x) * half, size, increasing=True))
            for x, w in zip(*np.polynomial.legendre.leggauss(_NODES_A_TERM * size), strict=True)
        ]
        return cls(nodes, np.vander(died, size, increasing=True).sum(axis=0), np.zeros(size))


@dataclass
class LogLinearSurface:
    """The surface of rows without weights."""

    model: HazardLikelihood
    form: LogLinear

    def __call__(self, points: Array) -> Stack:
        model, (count, d) = self.model, points.shape
        width = max(count, d) * len(self.form.nodes)
        values, gradients, H = summed(partial(self._over, points), len(model.X), width)
        observed = np.append(model.event @ model.X, self.form.at_events)
        if model.offset is not None:
            values -= model.event @ model.offset
        return values - points @ observed, gradients - observed, H

    def _over(self, points: Array, runs: Sequence[slice]) -> Stack:
        """The part that these rows' expected events make."""
        model, (count, d), p = self.model, points.shape, self.model.X.shape[1]
        beta, omega, nodes = points[:, :p], points[:, p:], len(self.form.nodes)
        values, gradients = np.zeros(count), np.zeros((count, d))
        triangles, H = np.zeros((count, p * (p + 1) // 2)), np.zeros((count, d, d))
        for rows in runs:
            X = model.X[rows]
            w, B = (np.array([node[k][rows] for node in self.form.nodes]) for k in (0, 1))
            eta = beta @ X.T + (0.0 if model.offset is None else model.offset[rows])
            share = (omega @ B.reshape(w.size, -1).T).reshape(count, *w.shape)
            share += eta[:, None]
            np.exp(share, out=share)
            share *= w
            expected, share = share.sum(axis=1), share.reshape(count, -1)
            XB = np.concatenate([np.broadcast_to(X, (nodes, *X.shape)), B], axis=2)
            products = (B[..., None] * XB[..., None, :]).reshape(w.size, -1)
            gradients[:, p:] += share @ B.reshape(w.size, -1)
            H[:, p:] += (share @ products).reshape(count, d - p, d)
            values += expected.sum(axis=1)
            gradients[:, :p] += expected @ X
            triangles += grams(X, expected)
        H[:, :p, :p], H[:, :p, p:] = square(triangles, p), H[:, p:, :p].mT
        return values, gradients, H

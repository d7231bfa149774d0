"""The part of a likelihood that keeps some parameters positive, and needs only a few counts.

It is Σ count_k loss(gap_k), where each gap is linear in the family's own terms and the loss grows
without bound as the gap closes. A Weibull has one gap, its shape, which counts once for each event.
An ordinal model has one between each two cuts, which counts once for each patient at that level.

A polynomial would follow such a part badly. So the sites leave it out and send the counts, and
whoever minimises the sum adds it exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Stack, Surface

_KEPT = 0.5  # the share of each gap that a step must leave


class Barrier(NamedTuple):
    gaps: Array  # a row for each gap, with its factors on the last parameters
    loss: Callable[[Array], tuple[Array, Array, Array]]  # with its first two derivatives
    counted: str  # what the counts are, for `site check`

    def widths(self, points: Array) -> Array:
        """Returns the gaps at one point, or at each of many."""
        return points[..., -self.gaps.shape[1] :] @ self.gaps.T

    def at(self, points: Array, counts: Array) -> Stack:
        """Returns the value, gradient and Hessian at one point, or at each of many."""
        counted = counts != 0
        gaps = np.zeros((counted.sum(), points.shape[-1]))
        gaps[:, -self.gaps.shape[1] :] = self.gaps[counted]
        loss, slope, curvature = (counts[counted] * x for x in self.loss(points @ gaps.T))
        return loss.sum(axis=-1), slope @ gaps, (gaps.T * curvature[..., None, :]) @ gaps

    def added_to(self, surface: Surface, counts: Array) -> Surface:
        """Returns the surface of the whole likelihood, given that of its other part."""

        def whole(points: Array) -> Stack:
            (values, gradients, H), more = surface(points), self.at(points, counts)
            return values + more[0], gradients + more[1], H + more[2]

        return whole

    def room(self, points: Array, step: Array) -> float:
        """Returns the share of a step from these points that closes no gap by more than half."""
        widths, closing = np.broadcast_arrays(self.widths(points), -self.widths(step))
        tight = (widths > 0) & (closing > (1 - _KEPT) * widths)
        return float(((1 - _KEPT) * widths[tight] / closing[tight]).min(initial=1.0))


def _minus_log(x: Array) -> tuple[Array, Array, Array]:
    return -np.log(np.maximum(x, 0.0)), -1 / x, 1 / x**2


POSITIVE_SHAPE = Barrier(np.ones((1, 1)), _minus_log, "the number of events")

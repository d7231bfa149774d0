"""The working prior, which says where a site's polynomial should be most exact.

It is set in the site's own means and sds, so the study's units do not matter, and it is no part of
the result. methods/polynomial/ sets it for the columns, and the family then adapts it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bfi_flower.families.barrier import Barrier
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.solver import Surface

# The working prior's sds, and the least that a site doubts its own fit, for sites differ.
LEVEL = -1.0  # the linear predictor of an average row; in medicine most outcomes are rare
LEVEL_SD, LEVEL_DOUBT = 2.0, 0.22
SLOPE_SD, SLOPE_DOUBT = 0.7, 0.05  # for a column of sd 1
SHAPE_SD = 0.35


class Coordinates(NamedTuple):
    """How a polynomial writes a family's further terms, so that -log L is convex in them."""

    scale: tuple[float, ...] = ()  # factors on the last terms
    logged: bool = False  # whether the last term b is written as exp(b)
    barrier: Barrier | None = None  # the part of -log L that stays out, in these coordinates
    start: tuple[float, ...] = ()  # a θ of the last terms that the barrier allows, if 0 is none


@dataclass
class Problem:
    """Holds a site's surface and its working prior.

    θ = origin + axes z, and under the prior the z are independent with mean 0.
    """

    surface: Surface
    level: Array  # the change of θ that adds 1 to each row's linear predictor, or zero
    own: Mask  # the per-site terms
    patients: int
    origin: Array
    axes: Array
    sd: Array  # of each z
    doubt: Array  # an sd of each z that no amount of rows takes away
    heavy: Mask  # the z whose prior has heavy tails: not where a wrong model throws fits far out
    joint: Mask  # the slopes whose priors widen together
    rarity: Array  # the factor on each sd in the parabola's belief: above 1 for a rare level
    barrier: Barrier | None = None  # on gaps that no pooled fit has below zero
    counts: Array = field(default_factory=lambda: np.zeros(1))  # of what the surface leaves out
    prior_counts: float = 0.0  # what the working prior adds to each of those counts
    # From θ and its effective number of terms: how many times too narrow the likelihood is.
    dispersion: Callable[[Array, float], float] | None = None

    def for_polynomial(self) -> tuple[Surface, Array]:
        """Returns the surface that the polynomial follows, and the counts that go beside it.

        A barrier on per-site terms cannot be added to the sum, so it goes into the surface.
        """
        if self.barrier and self.own[-1]:
            return self.barrier.added_to(self.surface, self.counts), np.zeros(1)
        return self.surface, self.counts


def spread(x: Array, weights: Array | None = None) -> float:
    """Returns the sd of x, or its size if it is constant. The weights add up to 1."""
    shares = np.full(len(x), 1 / len(x)) if weights is None else weights
    size, centred = float(max(x.max(), -x.min())), x - shares @ x
    sd = float(np.sqrt(shares @ np.square(centred, out=centred)))
    return sd if sd > 1e-9 * size else size or 1.0

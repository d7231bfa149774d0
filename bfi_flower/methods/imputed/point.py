"""Where a site takes the gradients of its completed tables: near the pooled estimate."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bfi_flower.errors import FitError
from bfi_flower.inference.blocks import part
from bfi_flower.models.along import Along
from bfi_flower.models.linalg import Array, Mask, damped
from bfi_flower.models.solver import Likelihood, fit_map
from bfi_flower.study.anchor import anchor_at
from bfi_flower.study.design import Values
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.study import Study

# The anchor counts as much as this many of the site's patients: for the level, and for each term.
_ANCHOR_FOR_LEVEL, _ANCHOR_FOR_TERM = 20, 10


class Point(NamedTuple):
    """A site's guess at the pooled estimate."""

    origin: Array
    effects: Array  # the site's own and random ones, from there
    whole: Array


def evaluation_point(study: RoundStudy, site: str, values: Values, X: Array) -> Point:
    """Return the point at which a site takes the gradients of its completed tables.

    The anchor is the complete-case estimate, which can be far off. So the site moves it towards
    its own completed table, and the further the more patients it has.
    """
    likelihood, d = likelihood_of(study, values, X), len(study.terms)
    anchor = anchor_at(study, site, study.first_estimate)
    if study.own.any():
        anchor[study.own] = likelihood.start(study.combined_prior)[study.own]
    E, prior = site_effects(study, study.own)
    effects = best_moves(likelihood, anchor, E, prior, np.zeros(E.shape[1]))
    H = positive(likelihood.derivatives(anchor + E @ effects)[2]) / len(X)
    level = study.model.level[:, None]
    pull = block_diag(_ANCHOR_FOR_TERM * d * H, _ANCHOR_FOR_LEVEL * level.T @ H @ level)
    pull = damped(pull, 1e-6) + np.diag(np.diag(pull) == 0)
    directions, start = np.hstack([np.eye(d), level, E]), np.append(np.zeros(d + 1), effects)
    moves = best_moves(likelihood, anchor, directions, block_diag(pull, prior), start)
    origin = anchor + directions[:, : d + 1] @ moves[: d + 1]
    return Point(origin, moves[d + 1 :], anchor + directions @ moves)


def likelihood_of(study: Study, values: Values, X: Array) -> Likelihood:
    rows = study.model.observations(values, X)
    if study.own[-1]:  # one or two rows could fit a variance of their own perfectly
        return study.model.family.bounded(rows, study.combined_prior, study.own)[0]
    return study.model.family.likelihood(rows)


def site_effects(study: RoundStudy, own: Mask) -> tuple[Array, Array]:
    """The directions of these own terms and of the random effects, with their prior precision."""
    random, sds = study.random_effects
    directions = np.hstack([np.eye(len(own))[:, own], random])
    return directions, block_diag(part(study.combined_prior, own, own), np.diag(sds**-2))


def positive(H: Array) -> Array:
    """A likelihood that is not convex can curve downward, away from its maximum."""
    scale = np.sqrt(np.abs(np.diag(H)))
    scale[scale == 0] = 1.0
    sizes, vectors = np.linalg.eigh(np.nan_to_num(H / np.outer(scale, scale)))
    return (vectors * np.abs(sizes)) @ vectors.T * np.outer(scale, scale)


def best_moves(
    likelihood: Likelihood, theta: Array, directions: Array, prior: Array, start: Array
) -> Array:
    """The best moves from θ along these directions, under that prior; or else `start`."""
    with suppress(FitError):
        if start.size:
            return fit_map(Along(likelihood, theta, directions, start, 1e-4), prior)[0]
    return start

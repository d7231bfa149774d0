"""Sets up what a site approximates: its surface, and the working prior for its columns."""

import numpy as np

from bfi_flower.families.working_prior import (
    LEVEL_DOUBT,
    LEVEL_SD,
    SHAPE_SD,
    SLOPE_DOUBT,
    SLOPE_SD,
    Problem,
    spread,
)
from bfi_flower.models.by_patient import ByPatient, by_patient
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Likelihood, Surface
from bfi_flower.study.design import Design, Values
from bfi_flower.study.study import Study

_HIGHER_ORDER = 0.3  # the share of a slope's sd and doubt that a bend, power or interaction gets
_FEW_SLOPES = 6  # with more, their joint effect is taken to grow no further
_RARE, _MOST_RARITY = 0.2, 1.8  # a level with a smaller share gets a wider prior, up to this
_REACH = 3.0  # no row counts as more than this many sds from the mean


def exact_likelihood(study: Study, values: Values, X: Array) -> tuple[Likelihood, Array]:
    """Returns the site's likelihood, and the precision of the combined prior on its own terms."""
    rows = study.model.observations(values, X)
    likelihood, Lambda = study.model.family.bounded(rows, study.combined_prior, study.own)
    return likelihood, Lambda[np.ix_(study.own, study.own)]


def _is_either(column: Array, one: float, other: float) -> bool:
    """Whether it has only these two values. A look at the first rows mostly settles that."""
    return all(((x == one) | (x == other)).all() for x in (column[:100], column))


def _unit(column: Array, weights: Array) -> float:
    """Returns the change of a column for which an effect of `SLOPE_SD` is usual.

    That is its sd. But a rare level, or an outlier, has no larger an effect for being rare.
    """
    low, high = column.min(), column.max()
    if _is_either(column, low, high):
        return spread(np.array([low, high]))
    mean = weights @ column
    return max(spread(column, weights), max(high - mean, mean - low) / _REACH)


def pose(study: Study, likelihood: Likelihood, values: Values, X: Array) -> Problem:
    """Returns the surface of these rows with its working prior, as their family adapts it."""
    problem = _for_columns(study, likelihood.surface(), by_patient(values), X)
    study.model.family.adapt_prior(problem, study.model.observations(values, X))
    return problem


def _for_columns(study: Study, surface: Surface, patients: ByPatient, X: Array) -> Problem:
    """One axis for the level, and one for each column that leaves an average row as it is."""
    weights = patients.spread(np.full(patients.n, 1 / patients.n))  # each patient counts once
    d, p, level = len(study.terms), X.shape[1], study.model.level
    axes, sd, doubt = np.eye(d), np.full(d, SHAPE_SD), np.full(d, SLOPE_DOUBT)
    share = np.sqrt(_FEW_SLOPES / max(p - level[:p].sum(), _FEW_SLOPES))
    sd[:p], doubt[:p] = share * SLOPE_SD, share * SLOPE_DOUBT
    centred = level.any() or study.model.times  # a baseline hazard takes up any shift
    for j, column in enumerate(X.T):
        if centred and (lower := _lower_order(study.model.design, j)):
            # Such a column is nearly a sum of the lower ones, so its coefficient can be huge.
            root, below = np.sqrt(weights), X[:, lower] - weights @ X[:, lower]
            slopes = np.linalg.lstsq(below * root[:, None], column * root, rcond=1e-9)[0]
            rest = column - below @ slopes
            if np.ptp(rest) > 1e-6 * np.ptp(column):
                axes[lower, j], column = -slopes, column - X[:, lower] @ slopes
            sd[j], doubt[j] = _HIGHER_ORDER * sd[j], _HIGHER_ORDER * doubt[j]
        scale = _unit(column, weights) if centred else np.sqrt(weights @ column**2) or 1.0
        axes[:, j] = (axes[:, j] - weights @ column * level) / scale
    if level.any():
        first = np.abs(level).argmax()
        axes[:, first], sd[first], doubt[first] = level, LEVEL_SD, LEVEL_DOUBT
    rarity, shares = np.ones(d), weights @ X
    is_level = np.array([_is_either(x, 0, 1) for x in X.T], dtype=bool) & (shares > 0)
    rarity[:p][is_level] = np.clip(np.sqrt(_RARE / shares[is_level]), 1.0, _MOST_RARITY)
    heavy, joint = np.zeros((2, d), dtype=bool)
    return Problem(
        surface, level, study.own, patients.n, np.zeros(d), axes, sd, doubt, heavy, joint, rarity
    )


def _lower_order(design: Design, j: int) -> list[int]:
    """The earlier columns that are made from column j's sources. None if j is an indicator."""
    sources = [{part.factor.column for part in parts} for parts in design.products[: j + 1]]
    if all(design.levels(part.factor) for part in design.products[j]):
        return []
    return [k for k in range(j) if sources[k] and sources[k] <= sources[j]]

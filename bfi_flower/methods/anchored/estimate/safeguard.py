"""How far the sums at an anchor can carry a Newton step.

The curvature at the anchor holds only while the linear predictor moves little: a move of 1 can
change a row's weight by a factor of e. Where the anchor predicts risks near 0 or 1 the curvature is
tiny, and the plain step overshoots without bound. So the step is limited on the scale of the
linear predictor, which does not depend on the columns' units:

- its standard deviation over the patients, weighted as in the curvature, is at most 1;
- its mean m, over all patients and over those of each level, is cut from beyond 1.5 to
  log(1 + |m|). For a Poisson rate that is too low, that is exactly the way to the maximum.
"""

from collections.abc import Sequence

import numpy as np

from bfi_flower.inference.layout import Layout
from bfi_flower.methods.anchored.estimate.sums import Sums, rows_of, total
from bfi_flower.methods.anchored.release.risk_grid import BINS, LOG_ODDS
from bfi_flower.methods.typical_patients import level_terms
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study

_WIDEST_SD = 1.0
_FREE_SHIFT = 1.5  # up to about 1.8, a full step is sure to raise the likelihood


def safe_step(
    study: Study, layout: Layout, units: Sequence[Sums], events: int, anchor: Array, step: Array
) -> Array:
    """The part of the Newton `step` that the sums support. It is `step` itself if they support all.

    `events` counts those of a survival model.
    """
    H = layout.add_to_border(np.array([sums["hessian"] for sums in units]))
    level = intercept_of(study, layout)
    weight = float(level @ H @ level) or _total_weight(study, units, events)
    if not weight > 0:
        return step
    mean = float(level @ H @ step) / weight
    sd = np.sqrt(max(float(step @ H @ step) / weight - mean**2, 0.0))
    share = 1 / max(1.0, float(sd) / _WIDEST_SD, abs(mean) / float(_limit(mean)))
    share = min(share, _share_for_family(study, layout, anchor, step))
    if not study.model.family.steepness:  # the curvature does not depend on the predictor
        return step * share
    groups, allowance = _groups(study, layout, level, H / weight, anchor)
    sizes = ((groups @ H) * groups).sum(axis=1)
    known = sizes > 1e-12 * weight
    shifts = (groups @ H)[known] / sizes[known, None]  # the mean move of each group's patients
    # A move of two standard errors is allowed, since that may be a number with a tiny unit.
    by_chance = np.where(allowance[known] > 0, 2 / np.sqrt(sizes[known]), 0.0)
    limits = np.maximum(_limit(shifts @ step) + allowance[known], by_chance)
    return _within(step * share, shifts, limits, groups[known])


def _share_for_family(study: Study, layout: Layout, anchor: Array, step: Array) -> float:
    """What the family allows its own terms, in the group that it allows least."""
    both = np.zeros((2, len(layout.index), len(study.terms)))
    both[:, :, ~study.own] = anchor[layout.index], step[layout.index]
    return min(map(study.model.family.trusted_share, *both[:, :, len(study.model.design.names) :]))


def _limit(shift: float | Array) -> Array:
    return np.asarray(np.maximum(np.log1p(np.abs(shift)), _FREE_SHIFT))


def intercept_of(study: Study, layout: Layout) -> Array:
    """The direction that raises everybody's linear predictor by 1; zero if the sites fit that."""
    level = study.model.level
    if not study.model.family.steepness or study.own[level != 0].any():
        level[:] = 0.0
    return level[~study.own][layout.term_of]


def _total_weight(study: Study, units: Sequence[Sums], events: int) -> float:
    """The sum of the rows' weights in the curvature, where no intercept shows it."""
    if not study.model.family.steepness:
        return rows_of(units)
    if "risk_table" in units[0]:  # exact for the logit link, and near enough for another
        rows = total(units, "risk_table")[: 2 * BINS].reshape(2, BINS).sum(axis=0)
        expected = total(units, "expected")[0]
        on_grid = rows @ (2 + 2 * np.cosh(LOG_ODDS)) ** -1 * rows_of(units) / max(rows.sum(), 1)
        return float(min(on_grid or np.inf, expected, rows_of(units) - expected))
    if "expected" in units[0]:
        return float(total(units, "expected")[0])
    return events or study.model.family.usual_weight * rows_of(units)


def _groups(
    study: Study, layout: Layout, level: Array, H: Array, anchor: Array
) -> tuple[Array, Array]:
    """The directions that move one group of patients, and how much further each may go.

    `H` is the curvature over the total weight. The groups are the levels, the first ones too, and
    the columns of zeros and ones. Without an intercept, or under noise, the sums cannot tell such a
    column from a number that varies little. It may then also go as far as its anchor's coefficient.
    """
    model = study.model
    design, position = model.design, np.flatnonzero(~study.own)[layout.term_of]
    is_group, is_column = level_terms(study)[position], position < len(design.products)
    is_group |= is_column & np.isclose(level @ H, np.diag(H), rtol=1e-9, atol=0)
    cannot_tell = bool(study.privacy.noise) or not level.any()
    doubtful = is_column & ~is_group & (np.diag(H) <= 0.25) & cannot_tell
    each = np.eye(len(position))
    terms = np.array(model.term_groups)[position]
    factors = dict.fromkeys(terms[is_group & is_column & (level == 0)])
    first_levels = [level - (terms == term) for term in factors]
    groups = np.array([*each[is_group], *first_levels, *each[doubtful]]).reshape(-1, len(position))
    allowance = np.zeros(len(groups))
    allowance[len(groups) - doubtful.sum() :] = np.abs(anchor[doubtful]) + 1e-9
    return groups, allowance


def _within(step: Array, shifts: Array, limits: Array, groups: Array) -> Array:
    """The step, with each group that goes too far taken back, while the others keep their move."""
    held, aims = np.zeros(len(limits), dtype=bool), np.zeros(len(limits))
    found = step
    while (far := ~held & (np.abs(shifts @ found) > limits)).any():
        aims[far] = (np.sign(shifts @ found) * limits)[far]
        held |= far
        excess = shifts[held] @ step - aims[held]
        found = step - np.linalg.lstsq(shifts[held] @ groups[held].T, excess)[0] @ groups[held]
    return found / np.max(np.abs(shifts @ found) / limits, initial=1.0)

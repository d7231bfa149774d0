"""What a follow-up's sums say of the next one: where to anchor it, and whether it is needed."""

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.methods.anchored.estimate.safeguard import intercept_of, safe_step
from bfi_flower.methods.anchored.estimate.step import Step
from bfi_flower.methods.typical_patients import TypicalPatients, level_terms
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.solver import Derivatives, minimise, newton_step
from bfi_flower.results.follow_up.findings import Outlook

_LONGEST_LEAP = 3.0  # by which a level's linear predictor may go beyond Newton's step
_NO_EVENTS = 0.1  # a level with less curvature expects so few events that it can have had none
_BLUR = 0.04  # the most that a trustee's blur moves a gradient, in roots of the curvature


def outlook(step: Step, events: int) -> Outlook:
    """The next anchor is the minimum of a likelihood that bends as its typical patients do."""
    study, layout, cov = step.study, step.layout, step.posterior.cov
    intercept = intercept_of(study, layout)
    H = layout.add_to_border(np.array([sums["hessian"] for sums in step.units]))
    gradient = layout.add_up(np.array([sums["gradient"] for sums in step.units]))
    patients = TypicalPatients.of(H, level_terms(study)[~study.own][layout.term_of], intercept)
    change = step.change
    if step.is_convex and study.model.family.steepness:
        gradient = _without_blur(gradient, np.diag(H), patients.places)
        slopes = _slopes(step, patients, gradient, H)
        change = bent = _bent_step(step, patients, gradient, H, slopes)
        if step.is_cut_short:
            change = safe_step(study, layout, step.units, events, step.anchor, bent).copy()
            # A level without weight cannot upset the others, and its bend is safeguard enough.
            free = patients.places[(np.abs(slopes) > 0.5) & (patients.weights < 1)]
            change[free] = bent[free]

    sds = np.sqrt(np.abs((patients.rows @ cov * patients.rows).sum(axis=1)))
    changes = (
        _error_changes(step, patients, np.abs(patients.rows @ step.change), np.abs(step.change)),
        _error_changes(step, patients, sds, step.posterior.sd),
    )
    return Outlook(*(tuple(each.tolist()) for each in (step.anchor + change, *changes)))


def _error_changes(step: Step, patients: TypicalPatients, moves: Array, of_terms: Array) -> Array:
    """The most that each log standard error changes, as the patients and the terms move so far."""
    study, cov, at = step.study, step.posterior.cov, patients.places
    variances = np.diag(cov)
    found = (cov @ patients.rows.T) ** 2 @ (patients.weights * moves) / variances
    # With an interaction, a level's patients can move apart while their mean stays.
    from_rows = 1 - np.diag(step.Lambda)[step.layout.term_of] * variances
    is_effect = intercept_of(study, step.layout)[at] == 0
    found[at] = np.maximum(found[at], (from_rows * of_terms)[at] * is_effect)
    # An error goes with the root of the inverse curvature, which a sandwich holds twice.
    return found * study.model.family.steepness * (0.5 if study.errors == "model" else 1.0)


def _without_blur(gradient: Array, curvature: Array, levels: Index) -> Array:
    """The gradient, with that of each level without events taken from its curvature.

    Both are then the level's expected events. A trustee's blur changes such a gradient by about 5%,
    which would pass into the level's standard error, but the curvature by only 1%.
    """
    found, slope, expected = gradient.copy(), gradient[levels], np.abs(curvature[levels])
    is_same = (expected < _NO_EVENTS) & (np.abs(np.abs(slope) - expected) < _BLUR * expected**0.5)
    found[levels] = np.where(is_same, np.copysign(expected, slope), slope)
    return found


def _slopes(step: Step, patients: TypicalPatients, gradient: Array, H: Array) -> Array:
    """By how much the log of each typical patient's weight grows with their linear predictor."""
    study, at = step.study, patients.places
    has_intercept = intercept_of(study, step.layout).any()
    predictors = H[at] @ step.anchor / H[at, at] if has_intercept else np.zeros(len(at))
    slopes = study.model.family.curvature_slope(predictors)
    # Where the family cannot tell, a level that has no events, or only events, shows it by a
    # gradient that is as large as its curvature, and that leads away from zero.
    outward = np.sign(step.anchor[at])
    is_empty = np.abs(gradient[at] / H[at, at] + outward) < 0.25
    return np.where(is_empty & ((slopes == 0) | (not has_intercept)), -outward, slopes)


def _bent_step(
    step: Step, patients: TypicalPatients, gradient: Array, H: Array, slopes: Array
) -> Array:
    prior = step.layout.add_to_border(step.layout.spread(step.Lambda))
    gradient, H = gradient + prior @ step.anchor, H + prior

    def objective(change: Array) -> Derivatives:
        more = patients.beyond_parabola(change, slopes)
        rise = H @ change
        value = float(change @ (gradient + rise / 2))
        return value + more[0], gradient + rise + more[1], H + more[2]

    try:
        bent = minimise(objective, newton_step, 0 * gradient)[0]
    except FitError:
        return step.full_change
    newton = step.full_change
    leaps = np.abs(patients.rows @ bent) - np.abs(patients.rows @ newton)
    return newton + (bent - newton) * _LONGEST_LEAP / leaps.max(initial=_LONGEST_LEAP)

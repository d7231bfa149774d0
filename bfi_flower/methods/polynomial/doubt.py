"""How far the one step may lie from the fit on all patients.

The coordinator cannot measure that, but it has signs of it. The main ones are the length of the
step, and how much a standard error changed from the trustee's parabola to the opened polynomial.
Each way in which a polynomial fails gives one part of the doubt, and the parts add up as
independent errors do. Their factors were fitted to the survey's tuning seeds, and to generated
federations with strong effects, so that most errors stay below their doubt.
"""

from typing import NamedTuple

import numpy as np

from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study

FAR, ERROR_FAR = 0.5, 0.25  # the distance and the share of a standard error that get a warning
Parts = list[Array | float]  # each is for all parameters, or has an entry for each


class Signs(NamedTuple):
    """What the coordinator sees. Each array has an entry for each parameter."""

    step: Array  # the distance from the start to the estimate, in standard errors
    change: Array  # the log of its standard error over the parabola's
    curvature: Array  # its own entry of the Hessian; infinite where the start is exact
    strength: float  # β'Hβ for the slopes β, with the intercept taken out of the Hessian H


class Size(NamedTuple):
    sites: int
    events: float  # as `methods.size.information` counts them
    patients: int


def doubts(study: Study, posterior: Posterior, signs: Signs, size: Size) -> tuple[Array, Array]:
    """How far each estimate may be off, in standard errors, and by what share its error may be."""
    # Counts mostly vary too much for a patient to be worth more than one event.
    events = max(min(size.events, size.patients), 1.0)
    smallness = len(posterior.layout.terms) * size.sites / events  # a site's terms for each event
    if study.model.family.steepness:
        distances, shares = _of_changing_weights(study, posterior, signs, size, events, smallness)
    else:
        distances, shares = _of_own_variances(signs, smallness)
    rests_on_polynomial = np.isfinite(signs.curvature)
    # The pooled fit's robust errors differ from its own by chance, the more with few events. Small
    # sites fit their rows too closely to show that difference.
    unseen = study.sends_scores * 0.95 * min(smallness, 1.0) / np.sqrt(events)
    share = _together([_together(shares) * rests_on_polynomial, unseen])
    # The step corrects much of what the signs show, so past the limit the doubt grows more slowly.
    gravity = _together(distances) * rests_on_polynomial / FAR
    return FAR * np.minimum(gravity, gravity ** (2 / 3)), share


def _of_changing_weights(
    study: Study, posterior: Posterior, signs: Signs, size: Size, events: float, smallness: float
) -> tuple[Parts, Parts]:
    """The parts of both doubts, where a row's weight changes with its linear predictor."""
    family, layout = study.model.family, posterior.layout
    step, change, is_level = signs.step, np.abs(signs.change), layout.among(_levels(study))
    # About how far the step moves the linear predictor. That changes the weights for all terms.
    reach = step.max() / np.sqrt(events)
    # Small sites' own fits lie far apart. A long step shows that their errors did not cancel.
    length = family.overshoot * step * np.sqrt(min(smallness, 4.0) + 0.05)
    # Under strong effects a few rows hold most of a site's weight, and no polynomial follows it.
    variance = signs.strength / max(size.events, 1.0)  # of the linear predictor
    steep = variance * min(smallness, 1.0) ** 0.25 * (family.overshoot + 0.2 * step)
    # A site with few events expects a Weibull shape near 1, and all such sites err the same way.
    from_one = posterior.theta / posterior.sd * layout.among(family.pulled_terms)
    pull = np.maximum(1.5 * from_one, -from_one) / max(events / size.sites, 4) ** 2
    # A level's curvature is about its expected events. With hardly any, its estimate lies beyond
    # where any site has looked, and its standard error would go on growing all the way there.
    fewness = is_level / np.maximum(signs.curvature, 0.2)
    growth = np.maximum(signs.change, 0.0) * (step + fewness)
    distances = [
        0.56 * change,
        3.7 * change * step * ~is_level,  # a number's extreme rows bend more than any level's
        1.1 * reach,
        0.25 * length,
        0.23 * steep,
        0.85 * pull,
    ]
    return distances, [0.37 * change, 0.75 * reach, 0.055 * steep, 0.11 * fewness, 0.31 * growth]


def _of_own_variances(signs: Signs, smallness: float) -> tuple[Parts, Parts]:
    """The parts of both doubts, for a linear model with an error variance for each site.

    Where sites disagree, their variances grow along the step, which then errs by its length. A site
    with few patients for each term nearly fits them, and says little of its variance.
    """
    return [signs.step, 2.5 * signs.change, 0.6 * min(smallness, 1.0)], [1.5 * signs.change]


def _together(parts: Parts) -> Array:
    """The size of a sum of independent errors."""
    return np.asarray(np.sqrt(sum(np.square(part) for part in parts)))


def _levels(study: Study) -> list[str]:
    """The terms whose column marks a level, or a combination of levels."""
    design = study.model.design
    pairs = zip(design.names, design.products, strict=True)
    return [name for name, parts in pairs if all(design.levels(each.factor) for each in parts)]

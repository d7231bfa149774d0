"""How far the one step may lie from the fit on all patients.

The coordinator cannot measure that, but it has signs of it. The main ones are the length of the
step, and how much a standard error changed from the trustee's parabola to the opened polynomial.
Each rule below covers one way in which a polynomial fails, and the gravest counts. The factors were
set on the survey's tuning half, and on generated federations with strong effects.
"""

from typing import NamedTuple

import numpy as np

from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study

FAR, ERROR_FAR = 0.5, 0.25  # the distance and the share of a standard error that get a warning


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
    step, change, curvature, strength = signs
    layout, family = posterior.layout, study.model.family
    events = max(size.events, 1.0)
    # A site's terms per event. Counts mostly vary too much for a patient to be worth more than one.
    smallness = len(layout.terms) * size.sites / np.clip(size.patients, 1.0, events)

    distances = [0.19 * np.sqrt(step), np.abs(change) * (0.3 + 0.5 * np.minimum(step, 2.0))]
    error_share = 0.55 * np.abs(change)
    if not family.steepness:
        # A site with few patients for each term nearly fits them, and says little of its variance.
        distances += [1.7 * np.abs(change), np.full(len(step), 1.1 * min(smallness, 1.0))]
        # Where sites disagree, their variances grow along the step, which then errs by its length.
        distances.append(step)
        return np.max(distances, axis=0), error_share

    # Under strong effects the rows' weights change quickly along the step.
    distances.append(0.9 * step * strength / events**1.5)
    # Small sites' own fits lie far apart. A long step shows that their errors did not cancel.
    # The step corrects most of that, so past the warning's limit the doubt grows only slowly.
    length = family.overshoot * step * np.sqrt(min(smallness, 4.0))
    distances.append(FAR * np.minimum(length, np.cbrt(length)))
    # A site with few events expects a Weibull shape near 1, and all such sites err the same way.
    from_one = posterior.theta / posterior.sd * layout.among(family.pulled_terms)
    distances.append(np.maximum(1.5 * from_one, -from_one) / max(events / size.sites, 4) ** 2)

    # A level's curvature is about its expected events. With hardly any, its estimate lies beyond
    # where any site has looked, and its standard error would go on growing all the way there.
    fewness = layout.among(_levels(study)) * 0.3 / np.maximum(curvature, 0.2)
    error_share = np.maximum(error_share + fewness * np.maximum(change, 0.0), fewness / 3)
    return np.max(distances, axis=0), error_share


def _levels(study: Study) -> list[str]:
    """The terms whose column marks a level, or a combination of levels."""
    design = study.model.design
    pairs = zip(design.names, design.products, strict=True)
    return [name for name, parts in pairs if all(design.levels(each.factor) for each in parts)]

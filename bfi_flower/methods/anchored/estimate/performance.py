"""Works out how well the anchor predicts, over all rows or at one site.

The recipe chose the sums that suit the family, so each figure follows from the sums at hand.
"""

from collections.abc import Sequence

import numpy as np

from bfi_flower.methods.anchored.estimate.risks import Figures, of_risks
from bfi_flower.methods.anchored.estimate.step import Step
from bfi_flower.methods.anchored.estimate.sums import Sums, scalars, total
from bfi_flower.models.linalg import Array, inverse
from bfi_flower.results.follow_up.findings import Figure, SitePerformance
from bfi_flower.study.study import Study

_NEAR_LEVEL = 0.15  # of the linear predictor
_FEWEST_EVENTS = 20  # with fewer, a site's own logistic fit is too biased to be pooled


def performance(step: Step, units: Sequence[Sums], anchors: Array) -> Figures:
    """A figure that these rows do not define, such as an AUC with no events, is left out."""
    study, sent, figures = step.study, units[0], Figures()
    with np.errstate(all="ignore"):
        if "risk_table" in sent:
            figures |= of_risks(units)
        elif study.model.measured:
            figures |= _of_numbers(study, units)
        elif "expected" in sent:
            figures |= _of_counts(units)
        if "concordant_pairs" in sent:
            rightly, pairs = total(units, "concordant_pairs")
            figures["concordance"] = Figure(float(rightly / pairs))
        if "risk_table" not in sent:
            figures |= _slope_by_one_step(step, units, anchors)
    if study.own.any():  # each site's own terms were fitted to make these come out right
        for name in ("observed_expected", "calibration_intercept", "mean_error"):
            figures.pop(name, None)
    return {
        name: Figure(each.estimate, each.sd if each.sd and np.isfinite(each.sd) else None)
        for name, each in figures.items()
        if np.isfinite(each.estimate)
    }


def by_site(step: Step, sites: Sequence[str], overall: Figures) -> dict[str, SitePerformance]:
    """Each site's figures, with the sds by which they are pooled.

    A small site's own sd depends on its estimate, and weighting by that biases a summary: by a
    fifth for O/E on hospitals of about 40 patients. So these are taken at the overall figures.
    """
    study, units = step.study, step.units
    each = {
        site: SitePerformance(float(sums["n"][0]), performance(step, [sums], at[None]))
        for site, sums, at in zip(sites, units, step.anchors, strict=False)
    }
    if not _expects_events(study, units):
        return each
    observed, expected = scalars(units, "observed", "expected")
    if not (observed > 0 and expected > 0):
        return each
    dispersion = 1.0 if study.model.times else total(units, "squared_error")[0] / observed
    for site, sums in zip(each.values(), units, strict=False):
        figures, n, events = site.figures, site.n, sums["observed"][0]
        likely = max(sums["expected"][0] * observed / expected, 1e-9)  # its share of the events
        sds: dict[str, float | None] = {}
        if "risk_table" in sums:
            dispersion = max(1 - likely / n, 0.01)
            if "auc" in figures:
                sds["auc"] = _auc_sd(overall["auc"].estimate, events, n - events)
            if min(likely, n - likely) < _FEWEST_EVENTS:
                sds |= dict.fromkeys(["calibration_intercept", "calibration_slope"])
        sds["observed_expected"] = float(np.sqrt(dispersion / likely))
        for name in sds.keys() & figures.keys():
            figures[name] = Figure(figures[name].estimate, sds[name])
    return each


def _expects_events(study: Study, units: Sequence[Sums]) -> bool:
    """Whether the sums hold the events that were observed, and those that the anchor expects."""
    return "expected" in units[0] and not study.model.measured


def _auc_sd(auc: float, events: float, others: float) -> float | None:
    """Of its log odds, by Hanley and McNeil's formula in Newcombe's symmetric form."""
    if not 0 < auc < 1 or min(events, others) < 1:
        return None
    shape = 1 + ((events + others) / 2 - 1) * ((1 - auc) / (2 - auc) + auc / (1 + auc))
    return float(np.sqrt(shape / (events * others * auc * (1 - auc))))


def _of_counts(units: Sequence[Sums]) -> Figures:
    observed, expected = scalars(units, "observed", "expected")
    # Counts may vary more than their mean says; the events of a survival model do not.
    variance = total(units, "squared_error")[0] if "squared_error" in units[0] else observed
    sd = np.sqrt(variance) / observed
    return {"observed_expected": Figure(float(observed / expected), float(sd))}


def _of_numbers(study: Study, units: Sequence[Sums]) -> Figures:
    n, observed, expected = scalars(units, "n", "observed", "expected")
    errors, squares = scalars(units, "squared_error", "outcome_squares")
    bias, unit = (observed - expected) / n, study.model.outcome_units[1]
    sd = np.sqrt((errors / n - bias**2) / (n - 1))
    return {
        "mean_error": Figure(float(unit * bias), float(unit * sd)),
        "rmse": Figure(float(unit * np.sqrt(errors / n))),
        "r_squared": Figure(float(1 - errors / (squares - observed**2 / n))),
    }


def _slope_by_one_step(step: Step, units: Sequence[Sums], anchors: Array) -> Figures:
    """One Newton step in a factor on the anchor's effects, with its intercept or baseline free."""
    model, shared = step.study.model, np.flatnonzero(~step.study.own)
    p = len(model.design.names)
    is_effect = (shared < p) & ~np.isin(shared, model.design.constant)
    is_scatter = bool(model.measured) or model.family.is_overdispersed  # such terms stay put
    free = np.eye(len(shared))[:, ~is_effect & ((shared < p) | (not is_scatter))]
    gradient, H = np.zeros(free.shape[1] + 1), np.zeros((free.shape[1] + 1,) * 2)
    for sums, anchor in zip(units, anchors, strict=True):
        directions = np.column_stack([free, anchor * is_effect])
        gradient += sums["gradient"] @ directions
        H += directions.T @ sums["hessian"] @ directions
    try:
        cov = inverse(H)
    except np.linalg.LinAlgError:
        return {}
    change, variance = -cov[-1] @ gradient, cov[-1, -1]
    variance *= step.variance_left(units, float(gradient @ cov @ gradient), len(gradient))
    if model.family.is_overdispersed:
        # The rows' weights change unevenly with the level, so a wrong one would pass for a slope.
        if free.size and abs(gradient[0] / H[0, 0]) > _NEAR_LEVEL:
            return {}
    elif _expects_events(step.study, units) and free.size:
        # Once the intercept is fitted, the curvature is that of the observed events.
        observed, expected = scalars(units, "observed", "expected")
        change, variance = change * expected / observed, variance * expected / observed
    return {"calibration_slope": Figure(float(1 + change), float(np.sqrt(variance)))}

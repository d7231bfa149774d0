"""How well the anchor predicts: over all rows, or at one site."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from bfi_flower.coordinator.follow_up.sums import Sums, total
from bfi_flower.errors import FitError
from bfi_flower.models.binomial import Binomial
from bfi_flower.models.linalg import Array, inverse, solve
from bfi_flower.models.solver import Derivatives, minimise
from bfi_flower.payload.anchored.risk_grid import BINS, LOG_ODDS
from bfi_flower.results.follow_up.findings import Figure, RiskGroup
from bfi_flower.study.study import Study

Figures = dict[str, Figure]
_RISK_GROUPS = 10
_FEWEST_EVENTS = 20  # with fewer, a site's own logistic fit is too biased to be pooled
_VAGUEST = 10.0  # a larger sd means separation, and so no estimate


def performance(study: Study, units: Sequence[Sums], anchors: Array) -> Figures:
    """A figure that these rows do not define, such as an AUC with no events, is left out."""
    family, figures = study.model.family, Figures()
    with np.errstate(all="ignore"):
        if family.outcome == "binary":
            figures |= _of_risks(units)
        elif family.linear:
            figures |= _of_numbers(study, units)
        elif not family.partial:
            figures |= _of_counts(units)
        if family.is_survival:
            rightly, pairs = total(units, "concordant_pairs")
            figures["concordance"] = Figure(float(rightly / pairs))
        if family.outcome != "binary":
            figures |= _slope_by_one_step(study, units, anchors)
    if study.own.any():  # each site's own terms were fitted to make these come out right
        for name in ("observed_expected", "calibration_intercept", "mean_error"):
            figures.pop(name, None)
    return {
        name: Figure(each.estimate, each.sd if each.sd and np.isfinite(each.sd) else None)
        for name, each in figures.items()
        if np.isfinite(each.estimate)
    }


def by_site(study: Study, units: Sequence[Sums], anchors: Array, overall: Figures) -> list[Figures]:
    """Each site's figures, with the sds by which they are pooled.

    A small site's own sd depends on its estimate, and weighting by that biases a summary: by a
    fifth for O/E on hospitals of about 40 patients. So these are taken at the overall figures.
    """
    each = [performance(study, [sums], at[None]) for sums, at in zip(units, anchors, strict=True)]
    if study.model.family.linear or study.model.family.partial:
        return each
    observed, expected = _scalars(units, "observed", "expected")
    if not (observed > 0 and expected > 0):
        return each
    is_count = study.model.family.outcome == "count"
    dispersion = total(units, "squared_error")[0] / observed if is_count else 1.0
    for figures, sums in zip(each, units, strict=True):
        n, events = sums["n"][0], sums["observed"][0]
        likely = max(sums["expected"][0] * observed / expected, 1e-9)  # its share of the events
        sds: dict[str, float | None] = {}
        if study.model.family.outcome == "binary":
            dispersion = max(1 - likely / n, 0.01)
            if "auc" in figures:
                sds["auc"] = _auc_sd(overall["auc"].estimate, events, n - events)
            if min(likely, n - likely) < _FEWEST_EVENTS:
                sds |= dict.fromkeys(["calibration_intercept", "calibration_slope"])
        sds["observed_expected"] = float(np.sqrt(dispersion / likely))
        for name in sds.keys() & figures.keys():
            figures[name] = Figure(figures[name].estimate, sds[name])
    return each


def _auc_sd(auc: float, events: float, others: float) -> float | None:
    """Of its log odds, by Hanley and McNeil's formula in Newcombe's symmetric form."""
    if not 0 < auc < 1 or min(events, others) < 1:
        return None
    shape = 1 + ((events + others) / 2 - 1) * ((1 - auc) / (2 - auc) + auc / (1 + auc))
    return float(np.sqrt(shape / (events * others * auc * (1 - auc))))


def _scalars(units: Sequence[Sums], *names: str) -> Array:
    return np.array([total(units, name)[0] for name in names])


def _of_counts(units: Sequence[Sums]) -> Figures:
    observed, expected = _scalars(units, "observed", "expected")
    # Counts may vary more than their mean says; the events of a survival model do not.
    variance = total(units, "squared_error")[0] if "squared_error" in units[0] else observed
    sd = np.sqrt(variance) / observed
    return {"observed_expected": Figure(float(observed / expected), float(sd))}


def _of_numbers(study: Study, units: Sequence[Sums]) -> Figures:
    n, observed, expected = _scalars(units, "n", "observed", "expected")
    errors, squares = _scalars(units, "squared_error", "outcome_squares")
    model, bias = study.model, (observed - expected) / n
    unit = model.columns[model.outcome].scale if model.formula.outcome[0].kind == "plain" else 1.0
    sd = np.sqrt((errors / n - bias**2) / (n - 1))
    return {
        "mean_error": Figure(float(unit * bias), float(unit * sd)),
        "rmse": Figure(float(unit * np.sqrt(errors / n))),
        "r_squared": Figure(float(1 - errors / (squares - observed**2 / n))),
    }


def _of_risks(units: Sequence[Sums]) -> Figures:
    n, observed, expected, errors = _scalars(units, "n", "observed", "expected", "squared_error")
    table, lost_by_merging = _risk_table(units)
    sd = np.sqrt((1 - observed / n) / observed)
    gradient = np.array([expected - observed, total(units, "slope_gradient")[0]])
    return {
        "auc": _auc(table, lost_by_merging),
        "brier": Figure(float(errors / n)),
        "observed_expected": Figure(float(observed / expected), float(sd)),
        **_recalibrated("calibration_intercept", table, gradient[:1]),
        **_recalibrated("calibration_slope", table, gradient),
    }


def _risk_table(units: Sequence[Sums]) -> tuple[Array, float]:
    """Non-events and events by bin, and what the merging of sparse bins took from the AUC."""
    counts, (lost, weight) = np.split(total(units, "risk_table"), [2 * BINS])
    return np.maximum(counts, 0).reshape(2, BINS), float(lost / weight) if weight > 0 else 0.0


def share_off_grid(units: Sequence[Sums]) -> float:
    """Of the rows: those in the two bins that take all risks beyond the grid."""
    table = _risk_table(units)[0]
    return float(table[:, [0, -1]].sum() / max(table.sum(), 1))


def _auc(table: Array, lost_by_merging: float) -> Figure:
    """Pairs within one bin count as half. The variance is DeLong's."""
    non_events, events = table
    beaten = (np.cumsum(non_events) - non_events / 2) / non_events.sum()
    beaten_by = 1 - (np.cumsum(events) - events / 2) / events.sum()
    auc = events @ beaten / events.sum()
    variance = sum(
        counts @ (share - auc) ** 2 / (counts.sum() * (counts.sum() - 1))
        for counts, share in ((events, beaten), (non_events, beaten_by))
    )
    auc = np.clip(auc + lost_by_merging, 0, 1)
    return Figure(float(auc), float(np.sqrt(variance) / (auc * (1 - auc))))


def _recalibrated(name: str, table: Array, exact_gradient: Array) -> Figures:
    """The last coefficient of logit P(y) = η + a, or η + a + (b - 1) η, fitted on the grid.

    The grid's likelihood is tilted to have the rows' exact gradient at the anchor. That removes
    the error from rounding and merging, to first order.
    """
    outcome, bins = np.nonzero(table > 0)
    eta, k = LOG_ODDS[bins], len(exact_gradient)
    if len(set(outcome)) < 2 or len(set(bins)) < k:
        return {}
    X = np.column_stack([np.ones(len(eta)), eta])[:, :k]
    grid = Binomial(X, outcome.astype(float), eta, table[outcome, bins])
    tilt = exact_gradient - grid.derivatives(np.zeros(k))[1]

    def objective(theta: Array) -> Derivatives:
        value, gradient, H = grid.derivatives(theta)
        return value + float(tilt @ theta), gradient + tilt, H

    try:
        theta, H = minimise(objective, lambda H, g, _: solve(H, g), np.zeros(k), most_steps=30)
        sd = float(np.sqrt(inverse(H)[-1, -1]))
    except (FitError, np.linalg.LinAlgError):
        return {}
    return {name: Figure(float(theta[-1]) + (k == 2), sd)} if sd < _VAGUEST else {}


def _slope_by_one_step(study: Study, units: Sequence[Sums], anchors: Array) -> Figures:
    """One Newton step in a factor on the anchor's effects, with its intercept or baseline free."""
    model, shared = study.model, np.flatnonzero(~study.own)
    p = len(model.design.names)
    is_effect = (shared < p) & ~np.isin(shared, model.design.constant)
    free = np.eye(len(shared))[:, ~is_effect & ((shared < p) | model.is_survival)]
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
    if model.family.linear and not study.own[-1]:  # by the variance that is left, not the anchor's
        n, misfit = total(units, "n")[0], total(units, "gradient")[-1]
        variance *= (n - 2 * misfit - gradient @ cov @ gradient) / (n - len(gradient))
    elif not model.family.linear and not model.family.partial and free.size:
        # Once the intercept is fitted, the curvature is that of the observed events.
        observed, expected = _scalars(units, "observed", "expected")
        change, variance = change * expected / observed, variance * expected / observed
    return {"calibration_slope": Figure(float(1 + change), float(np.sqrt(variance)))}


def risk_groups(units: Sequence[Sums]) -> tuple[RiskGroup, ...]:
    """About tenths of the rows by predicted risk. A bin of the grid is never split."""
    non_events, events = _risk_table(units)[0]
    rows = non_events + events
    middle = (np.cumsum(rows) - rows / 2) / max(rows.sum(), 1)
    group = (middle * _RISK_GROUPS).astype(np.intp)
    sums = (np.bincount(group, each) for each in (rows, events, rows * expit(LOG_ODDS)))
    return tuple(
        RiskGroup(float(n), float(had), float(expected / n))
        for n, had, expected in zip(*sums, strict=True)
        if n
    )

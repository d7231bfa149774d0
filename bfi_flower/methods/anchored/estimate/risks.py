"""How well an anchor predicts a binary outcome, from the counts on the grid of risk."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from bfi_flower.errors import FitError
from bfi_flower.families.binomial import Binomial
from bfi_flower.families.inputs import Observations, Settings
from bfi_flower.methods.anchored.estimate.sums import Sums, scalars, total
from bfi_flower.methods.anchored.release.risk_grid import BINS, LOG_ODDS
from bfi_flower.methods.evidence import Evidence
from bfi_flower.models.linalg import Array, inverse, solve
from bfi_flower.models.solver import Derivatives, minimise
from bfi_flower.payload.merger import merger_of
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.follow_up.findings import Figure, RiskGroup
from bfi_flower.study.advice import with_a_trustee
from bfi_flower.study.study import Study

Figures = dict[str, Figure]
_RISK_GROUPS = 10
_VAGUEST = 10.0  # a larger sd means separation, and so no estimate
_MOST_OFF_GRID = 0.05  # of the rows
_FEWEST_MERGED = 20  # events that are merged together; fewer make pools wider than the groups


def of_risks(units: Sequence[Sums]) -> Figures:
    n, observed, expected, errors = scalars(units, "n", "observed", "expected", "squared_error")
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
    grid = Binomial(Settings()).likelihood(
        Observations(X, outcome.astype(float), eta), table[outcome, bins]
    )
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


def grid_cautions(study: Study, evidence: Evidence, units: Sequence[Sums]) -> list[Caution]:
    (table, lost_by_merging), cautions = _risk_table(units), []
    if (share := table[:, [0, -1]].sum() / max(table.sum(), 1)) > _MOST_OFF_GRID:
        text = (
            f"The anchor gives {share:.0%} of the patients a risk within 1 in 22,000 of 0 or 1, "
            "where the grid of risk ends, so the AUC and calibration are rough. Check its units."
        )
        cautions.append(Caution(Rank.DOUBTFUL, text))
    mergers = merger_of(study).tables(len(evidence.sites), len(units))
    if lost_by_merging and table.sum(axis=1).min() < _FEWEST_MERGED * mergers:
        text = (
            "The calibration plot is rough, above all at its ends: with so few events or "
            "non-events, the rules merged patients of unlike risks. The slope allows for that."
        )
        remedy = with_a_trustee(study, 'With mode = "trustee" they merge far fewer.')
        cautions.append(Caution(Rank.NOTE, text + remedy))
    return cautions

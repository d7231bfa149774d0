"""Sums by arm under inverse-propensity weights w. Each field holds the untreated first."""

from functools import partial

import numpy as np
from scipy.special import expit, logit

from bfi_flower.errors import DataError
from bfi_flower.families.likelihoods.partial import PartialLikelihood
from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.anchored.release.evaluation import (
    AnchoredStatistic,
    cell_counts,
    cell_width,
    follow_up_times,
)
from bfi_flower.methods.anchored.release.risk_grid import BINS, merge_sparse, risk_table
from bfi_flower.methods.anchored.release.spread import WIDEST_SPREAD, patient_sums, patients_gate
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers, Weighting
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.design import Values
from bfi_flower.study.model import Model
from bfi_flower.study.study import Study
from bfi_flower.text import listing

BALANCE = "balance"
_ARMS = ("untreated", "treated")
_LEAST_PROPENSITY = 1e-7  # so that the square of a squared weight can still be masked

# The weighted Cox score is analytic in the log hazard ratio, so its values at these Chebyshev
# points give it everywhere between them, to about one part in 10^5 for each event.
LOG_HAZARD_RATIOS = 3.0 * np.polynomial.chebyshev.chebpts2(13)
_EVENTS_PER_COUNT = 8  # so that those values are far fewer than the events that they sum


class Weights:
    """A site's rows by arm, and their weights. A patient counts once in each arm they are in."""

    def __init__(self, study: Study, values: Values) -> None:
        treatment, model = study.treatment, propensity_model(study)
        assert treatment and model
        self.model, self.treated = model, values[treatment.column]
        if not np.isin(self.treated, (0, 1)).all():
            raise DataError(
                f"The treatment {treatment.column!r} must be 0 or 1. For other codes declare its "
                "two levels under [columns], the treatment second."
            )
        self.X = model.design.matrix(values, len(self.treated))
        theta = np.array([study.anchor.get(term, 0.0) for term in model.terms])
        if treatment.probability is not None:
            theta[0] = logit(treatment.probability)
        with np.errstate(all="ignore"):
            eta = model.observations(values, self.X).predictor(theta)
            self.too_steep = not max(np.ptp(eta), np.abs(eta).max()) <= WIDEST_SPREAD
        self.log_odds = np.zeros(len(eta)) if self.too_steep else eta
        least = max(treatment.trim, _LEAST_PROPENSITY)
        own_arm = expit(np.where(self.treated == 1, self.log_odds, -self.log_odds))
        self.w = 1 / np.clip(own_arm, least, 1 - least)
        self.above_least = self.w - 1 / (1 - least)
        self.arms = np.array([1 - self.treated, self.treated])
        self.in_arm = by_patient(values).within(self.treated)
        self.first = self.in_arm.first(
            follow_up_times(study.model, values)[0] if study.model.times else None
        )


class Arms(AnchoredStatistic):
    """An arm's mean is Σ w y / Σ w t, where t is a count's exposure, the time at risk, or 1."""

    def fields(self, study: Study) -> list[Field]:
        meanings = {
            "arm_rows": "the number of patients",
            "arm_w": "the sum of the weights w",
            "arm_ww": "the sum of their squares",
        }
        if study.model.level.any():  # a Cox model has no mean to estimate in each arm
            meanings |= {
                "arm_wy": "the sum of w y, for the outcome y",
                "arm_wt": "the sum of w t, where t is the exposure or time at risk, or else 1",
                "arm_wwyy": "the sum of (w y)²",
                "arm_wwyt": "the sum of (w y)(w t)",
                "arm_wwtt": "the sum of (w t)²",
            }
        if study.model.measured:
            meanings["arm_wyy"] = "the sum of w y²"
        return [
            *(Field(name, f"by arm, {text}", width=2) for name, text in meanings.items()),
            Field("arm_cells", "the patients, events and non-events by arm", width=6, gate=True),
        ]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        weights, y = Weights(study, values), study.model.response(values)
        in_arm, exposure = weights.in_arm, _exposure(study.model, values, len(y))
        wy, wt = in_arm.sums(weights.w * y), in_arm.sums(weights.w * exposure)
        w, y, arms = weights.w[weights.first], in_arm.sums(y), weights.arms[:, weights.first]
        ones = np.ones(len(y))
        of_each = {
            "arm_rows": ones,
            "arm_w": w,
            "arm_ww": w * w,
            "arm_wy": wy,
            "arm_wt": wt,
            "arm_wwyy": wy * wy,
            "arm_wwyt": wy * wt,
            "arm_wwtt": wt * wt,
            "arm_wyy": wy * y,
        }
        cells = arms @ np.column_stack(
            [ones, y != 0, y == 0 if study.model.event_levels else y != 1]
        )
        sums = {name: arms @ each for name, each in of_each.items()}
        return {**sums, "arm_cells": cells.ravel()}

    def weightings(self, study: Study) -> dict[str, Weighting]:
        """The unweighted sums can be taken from the weighted ones, so the rest must pass too."""

        def above_least(arm: int, values: Values, X: Array, fit: SiteFit) -> Array:
            weights = Weights(study, values)
            share = weights.in_arm.spread(np.ones(weights.in_arm.n))
            return np.maximum(weights.above_least, 0) * weights.arms[arm] * share

        return {f"the weights of the {x}": partial(above_least, k) for k, x in enumerate(_ARMS)}


class WeightedCox(AnchoredStatistic):
    def fields(self, study: Study) -> list[Field]:
        count = len(LOG_HAZARD_RATIOS)
        score = f"the weighted Cox score at {count} fixed hazard ratios; no time is sent"
        counted = f"one in {_EVENTS_PER_COUNT} of the events at which both arms were at risk"
        return [
            Field("cox_gradient", score, width=count),
            Field("cox_squares", "the sum of the patients' squared scores at each", width=count),
            Field("cox_cells", counted, gate=True),
        ]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        model, weights = study.model, Weights(study, values)
        entry, stop = follow_up_times(model, values)
        event = model.response(values)
        arm, patients = weights.treated[:, None], by_patient(values)
        cox = PartialLikelihood(arm, stop, event, entry, None, weights.w, efron=model.efron)
        by_row = (cox.scores(beta).gradients[:, 0] for beta in LOG_HAZARD_RATIOS[:, None])
        scores = np.array([patients.sums(each) for each in by_row])
        informative = min(cox.events_comparing(weights.treated), patients.count(event))
        return {
            "cox_gradient": scores.sum(axis=1),
            "cox_squares": (scores**2).sum(axis=1),
            "cox_cells": np.array([informative / _EVENTS_PER_COUNT]),
        }


class Balance(AnchoredStatistic):
    def fields(self, study: Study) -> list[Field]:
        model = propensity_model(study)
        assert model
        width, names = 2 * len(model.terms), listing(model.terms, 50)
        overlap = "each arm's patients on a fixed grid of propensity, sparse cells merged"
        optional = partial(Field, width=width, block=BALANCE)
        return [
            Field("propensity_table", overlap, width=2 * BINS, protect=merge_sparse),
            optional("balance_x", f"by arm, the sums of {names}"),
            optional("balance_xx", "the sums of their squares"),
            optional("balance_wx", "their weighted sums"),
            optional("balance_cells", "the levels by arm", width=2 * cell_width(model), gate=True),
            *(patients_gate(f"balance_{arm}", "equal weights", model, BALANCE) for arm in _ARMS),
        ]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        weights = Weights(study, values)
        if weights.in_arm.repeats:
            values = {name: x[weights.first] for name, x in values.items()}
            weights = Weights(study, values)
        arms, columns = weights.arms, np.asfortranarray(weights.X)  # it is read by column
        cells = [cell_counts(weights.model, values, columns, arm) for arm in arms]
        flat = np.zeros(columns.shape[1])
        spreads = (patient_sums(weights.model, values, columns, flat, arm) for arm in arms)
        return {
            **{f"balance_{arm}": each for arm, each in zip(_ARMS, spreads, strict=True)},
            "propensity_table": risk_table(weights.log_odds, weights.treated),
            "balance_x": (arms @ columns).ravel(),
            "balance_xx": (arms @ columns**2).ravel(),
            "balance_wx": ((arms * weights.w) @ columns).ravel(),
            "balance_cells": np.concatenate(cells),
        }


def _exposure(model: Model, values: Values, n: int) -> Array:
    if model.times:
        entry, stop = follow_up_times(model, values)
        return (stop if entry is None else stop - entry) / model.time_scale
    offset = model.design.offset(values)
    return np.ones(n) if offset is None else np.exp(offset)

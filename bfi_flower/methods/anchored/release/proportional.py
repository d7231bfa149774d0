"""The score tests of proportional hazards and odds, and a guard on an ordered outcome's cuts."""

from typing import cast

import numpy as np

from bfi_flower.families.cox import Cox
from bfi_flower.families.likelihoods.cumulative import CumulativeLikelihood
from bfi_flower.inference.posterior import eliminate
from bfi_flower.methods.anchored.release.derivatives import own_prior
from bfi_flower.methods.anchored.release.evaluation import (
    AnchoredStatistic,
    cell_counts,
    cell_width,
)
from bfi_flower.methods.anchored.release.spread import (
    ANCHOR,
    RESOLUTION,
    patient_sums,
    patients_gate,
)
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.model import Model
from bfi_flower.study.study import Study

PROPORTIONAL = "proportional hazards"

# The sums hold two moments of the event times, which would pin down those of a few events.
_EVENTS_PER_COUNT = 3
PROPORTIONAL_ODDS = "proportional odds"
_MOST_BENDS = 2  # an effect may change along the cuts as a line and as a parabola
_PATIENTS_PER_COUNT = 3


class ProportionalHazardsTest(AnchoredStatistic):
    """The only event of a level would show its time in that level's score, hence the gate."""

    def fields(self, study: Study) -> list[Field]:
        slope = "the log-likelihood's slope with a term x t for each x; no single time is sent"
        counted = f"the events by level, and one in {_EVENTS_PER_COUNT} of all events"
        return _trend_fields(study, PROPORTIONAL, (slope, len(study.terms)), (counted, 1))

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        model, event = study.model, study.model.response(values)
        cox = cast(Cox, model.family).likelihood(model.observations(values, X))
        cells = cell_counts(model, values, X, event)
        cells = np.append(cells, by_patient(values).count(event) / _EVENTS_PER_COUNT)
        return _trend_numbers(study, *cox.extended(theta), cells)


class CutWeights(AnchoredStatistic):
    """The curvature holds, for each cut, the columns' weighted sums over the levels beside it.

    An anchor must not leave such a sum to one or two patients.
    """

    def fields(self, study: Study) -> list[Field]:
        meaning = "the effective patients beside each cut, under the curvature"
        width = 3 * len(study.model.family.terms)
        return [Field("cut_weights", meaning, None, width, gate=True, exposed=_kish, code=ANCHOR)]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        w = _likelihood(study.model, values, X).curvatures(theta)
        return {"cut_weights": np.array([w > 0, w, w * w]).sum(axis=1).ravel()}


def _kish(sums: Array) -> Array:
    """Returns each cut's effective patients, or 1 where the weights are too small to tell."""
    patients, total, squares = sums.reshape(3, -1)
    effective = np.round(total**2 / np.maximum(squares, RESOLUTION))
    return np.where(squares > RESOLUTION, effective, patients > 0)


class ProportionalOddsTest(AnchoredStatistic):
    """Sends the derivatives for further terms that let each effect differ between the cuts.

    They give the columns' sums of products at each level of the outcome. So the gates count the
    patients by level there, want more of them than there are columns, and guard each cut's weights.
    """

    def fields(self, study: Study) -> list[Field]:
        model, block = study.model, PROPORTIONAL_ODDS
        bends = contrasts(model).shape[1] * len(model.design.names)
        slope = "the log-likelihood's slope with further terms for effects that differ by cut"
        counted = "the patients at each level of the outcome, in all and by level of a covariate"
        trend = _trend_fields(study, block, (slope, bends), (counted, len(model.outcome_levels)))
        return trend + [
            patients_gate(f"patients at {cut}", "the curvature at one cut", model, block)
            for cut in model.family.terms
        ]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        model, likelihood = study.model, _likelihood(study.model, values, X)
        at_level = likelihood.level_of == np.arange(likelihood.levels)[:, None]
        cells = [cell_counts(model, values, X, each) for each in at_level]
        per_count = max(_PATIENTS_PER_COUNT, X.shape[1] / 2)
        weights = zip(model.family.terms, likelihood.curvatures(theta).T, strict=True)
        counts = np.concatenate([*cells, likelihood.counts / per_count])
        return {
            **_trend_numbers(study, *likelihood.extended(theta, contrasts(model)), counts),
            **{f"patients at {x}": patient_sums(model, values, X, theta, w) for x, w in weights},
        }


def contrasts(model: Model) -> Array:
    """Returns for each cut the powers of its position, by which an effect may change.

    With up to four levels they allow any change. With more, they keep the numbers few.
    """
    cuts = len(model.family.terms)
    return np.linspace(-1, 1, cuts)[:, None] ** np.arange(1, min(cuts - 1, _MOST_BENDS) + 1)


def _likelihood(model: Model, values: Values, X: Array) -> CumulativeLikelihood:
    return cast(CumulativeLikelihood, model.likelihood_of_any_rows(values, X))


def _trend_fields(
    study: Study, block: str, further: tuple[str, int], tables: tuple[str, int]
) -> list[Field]:
    """The further terms and the gate's tables of counts each come as their words and number."""
    d, width = int((~study.own).sum()) + further[1], tables[1] * (cell_width(study.model) + 1)
    return [
        Field("trend_gradient", further[0], width=d, block=block),
        Field("trend_hessian", "its curvature", width=d, symmetric=True, block=block),
        Field("trend_cells", tables[0], width=width, block=block, gate=True),
    ]


def _trend_numbers(study: Study, gradient: Array, H: Array, cells: Array) -> Numbers:
    """From the derivatives in the model's terms and then the further ones."""
    d = len(study.terms)
    own = np.pad(study.own, (0, len(gradient) - d))
    H[:d, :d] += own_prior(study)
    profiled = eliminate(H, own)[2]
    return {"trend_gradient": gradient[~own], "trend_hessian": profiled, "trend_cells": cells}

"""The products of the patients' scores at the anchor, from which robust errors follow."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import orth

from bfi_flower.inference.posterior import eliminate
from bfi_flower.methods.anchored.release.derivatives import own_prior, residuals
from bfi_flower.methods.anchored.release.evaluation import (
    AnchoredStatistic,
    cell_counts,
    cell_width,
    outcome_groups,
)
from bfi_flower.methods.anchored.release.spread import (
    ANCHOR,
    MOST_SHARE,
    patient_sums,
    patients_gate,
    site_sums,
    sites_gate,
)
from bfi_flower.models.by_patient import ByPatient, by_patient
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import FIT, Field, Numbers
from bfi_flower.payload.tally.classes import Classes
from bfi_flower.study.anchor import counted_likelihood
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

ROBUST = "robust errors"
_WEIGHTS = "the squared residuals"


@dataclass(frozen=True)
class AnchoredScores(AnchoredStatistic):
    """Unless the study asks for robust errors, the rules withhold this block and keep the rest.

    At a flat anchor it gives Σ xx' over the events alone, so a gate counts those by level. For the
    only patient with two levels it holds (y - p)², where the curvature holds p (1 - p).
    """

    judged_in_sum: bool = False  # whether a trustee holds the rules against the sum
    with_own_terms: bool = False  # whether the site also sends the estimates of its own terms

    def fields(self, study: Study) -> list[Field]:
        model, block = study.model, FIT if study.errors == "robust" else ROBUST
        products = "the sums of products of the patients' scores, for robust errors"
        gate = partial(Field, block=block, gate=True)
        groups = max(len(model.family.rare_outcomes), 2)
        counted = "the events and non-events" if groups == 2 else "the outcome's levels"
        fields = [
            Field("anchor_scores", products, None, int((~study.own).sum()), True, block),
            gate("score_cells", f"{counted} by level", width=groups * cell_width(model)),
            patients_gate("score_patients", _WEIGHTS, model, block),
        ]
        if self.judged_in_sum:
            fields.append(sites_gate("score_sites", _WEIGHTS, block))
        else:
            meaning = f"the patients who stand out under {_WEIGHTS}"
            fields.append(gate("score_outliers", meaning, code=ANCHOR))
        if block == ROBUST:  # a study that asks for them has the rules of a first study that does
            classes = Classes(model)
            width, exposed = classes.width**2 + len(classes.sizes), partial(_pair_cells, classes)
            meaning = "the patients by pair of levels"
            fields.append(gate("score_pairs", meaning, width=width, exposed=exposed))
        elif self.with_own_terms and study.own.any():
            meaning = "those products for this site's own terms"
            width = int(study.own.sum()) * len(study.terms)
            fields.append(Field("own_scores", meaning, width=width, since=3))
        return fields

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        model, own = study.model, study.own
        likelihood = counted_likelihood(study, values, X)
        patients, spells = by_patient(values), model.spells(values)
        scores = patients.sums(likelihood.scores(theta).gradients)
        of_own = scores[:, own]
        if own.any():
            gain = eliminate(likelihood.derivatives(theta)[2] + own_prior(study), own)[1]
            scores = scores[:, ~own] - of_own @ gain
        w = spells.spread(spells.sums(residuals(model, values, X, theta)) ** 2)
        cells = [cell_counts(model, values, X, x) for x in outcome_groups(model, values)]
        sums = {
            "anchor_scores": scores.T @ scores,
            "own_scores": np.hstack([of_own.T @ of_own, of_own.T @ scores]).ravel(),
            "score_cells": np.concatenate(cells),
            "score_patients": patient_sums(model, values, X, theta, w),
            "score_pairs": _pair_sums(Classes(model), values, len(X)),
        }
        if self.judged_in_sum:
            return sums | {"score_sites": site_sums(patients.sums(w))}
        stands_out = _most_leverage(X, w, patients) > MOST_SHARE
        return sums | {"score_outliers": np.array([float(stands_out)])}


def _most_leverage(X: Array, w: Array, patients: ByPatient) -> float:
    Z = X * np.sqrt(w)[:, None]
    basis = orth(Z / np.maximum(np.abs(Z).max(axis=0), 1e-290), rcond=1e-13)
    return float(patients.sums((basis**2).sum(axis=1)).max())


def _pair_sums(classes: Classes, values: Values, n: int) -> Array:
    """The table of pairs, and for each column whether it is a number with many values here."""
    model, head = classes.model, by_patient(values).index < 1000
    table = classes.pairs(values, classes.indicators(classes.of(values), n))
    many = [
        not model.columns[x].levels and len(np.unique(values[x][head])) > 2 for x in classes.sizes
    ]
    return np.append(table, many)


def _pair_cells(classes: Classes, sums: Array) -> Array:
    table, many_valued = np.split(sums, [classes.width**2])
    pairs = zip(classes.sizes, many_valued, strict=True)
    names = [name for name, many in pairs if not many and name != classes.model.outcome]
    expand = classes.expansion(names)[0]
    return (expand @ table.reshape(classes.width, -1) @ expand.T).ravel()

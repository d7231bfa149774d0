"""The log-likelihood at the anchor with its derivatives, from which one Newton step follows.

A site's own terms are profiled out, so these are sums for the shared and per-group terms.
"""

from functools import partial

import numpy as np
from scipy.special import expit, gammaln

from bfi_flower.inference.blocks import eliminate
from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.linalg import Array
from bfi_flower.payload.anchored.evaluation import (
    AnchoredKind,
    cell_counts,
    cell_width,
    effective_rows,
    likelihood_of,
    linear_predictor,
)
from bfi_flower.payload.fields import FIT, Field, Numbers
from bfi_flower.payload.kind import Weighting
from bfi_flower.study.design import Values
from bfi_flower.study.model import Model
from bfi_flower.study.study import Study
from bfi_flower.text import listing

ROBUST = "robust errors"


class Derivatives(AnchoredKind):
    def applies(self, study: Study) -> bool:
        return not study.treatment

    def fields(self, study: Study) -> list[Field]:
        terms = np.array(study.terms)
        shared, own = terms[~study.own], terms[study.own]
        d, k = len(shared), len(own)
        fields = [
            Field("log_likelihood", "the log-likelihood at the anchor"),
            Field("gradient", f"its slope in {listing(shared, 50)}", width=d),
            Field(
                "hessian", "its curvature: weighted sums of products of the columns", None, d, True
            ),
        ]
        if study.masked or not k:
            return fields
        return [
            *fields,
            Field("own_terms", f"this site's {listing(own, 50)}, given the anchor", width=k),
            Field("own_cov", "their covariance", None, k, True),
            Field("own_gain", "how they move with the other terms", width=k * d),
        ]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        loss, gradient, H = likelihood_of(study.model, values, X).derivatives(theta)
        own_cov, gain, profiled = eliminate(H + own_prior(study), study.own)
        return {
            "log_likelihood": np.array([_constant(study.model, values) - loss]),
            "gradient": gradient[~study.own],
            "hessian": profiled,
            "own_terms": theta[study.own],
            "own_cov": own_cov,
            "own_gain": gain.ravel(),
        }

    def weights(self, study: Study) -> dict[str, Weighting]:
        model = study.model
        if model.family.linear:
            return {}
        weightings: dict[str, Weighting] = {"the curvature": partial(curvature_weights, model)}
        if model.family.outcome == "binary":  # the gradient holds Σ p x, and so also Σ (1 - p) x
            weightings["the predicted events"] = partial(_risks, model, 1)
            weightings["the predicted non-events"] = partial(_risks, model, -1)
        return weightings


class ScoreProducts(AnchoredKind):
    """At a flat anchor these give Σ xx' over the events alone, so the gate counts those by level.

    Unless the study asks for robust errors, the rules withhold this block and keep the rest.
    """

    def applies(self, study: Study) -> bool:
        return not study.treatment

    def fields(self, study: Study) -> list[Field]:
        block = FIT if study.errors == "robust" else ROBUST
        d, cells = int((~study.own).sum()), 2 * cell_width(study.model) + 1
        products = "the sums of products of the rows' scores, for robust errors"
        counted = "the events and non-events by level, and the rows that carry the scores"
        return [
            Field("anchor_scores", products, None, d, True, block),
            Field("score_cells", counted, width=cells, block=block, gate=True),
        ]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        model, own = study.model, study.own
        likelihood = likelihood_of(model, values, X)
        scores = likelihood.scores(theta).gradients
        if own.any():
            gain = eliminate(likelihood.derivatives(theta)[2] + own_prior(study), own)[1]
            scores = scores[:, ~own] - scores[:, own] @ gain
        y = model.response(values)
        cells = [cell_counts(model, values, X, (y != level) * 1.0) for level in (0, 1)]
        carriers = np.ceil(effective_rows(residuals(model, values, X, theta) ** 2))
        return {"anchor_scores": scores.T @ scores, "score_cells": np.append(cells, carriers)}

    def weights(self, study: Study) -> dict[str, Weighting]:
        def squares(values: Values, X: Array, fit: SiteFit) -> Array:
            return residuals(study.model, values, X, fit.theta_hat) ** 2

        # A trustee's gate adds up the sites' effective rows, which says nothing of dominance.
        return {"the squared residuals": squares} if study.has_trustee else {}


def own_prior(study: Study) -> Array:
    return study.combined_prior * np.outer(study.own, study.own)


def curvature_weights(model: Model, values: Values, X: Array, fit: SiteFit) -> Array:
    return likelihood_of(model, values, X).scores(fit.theta_hat).weights


def residuals(model: Model, values: Values, X: Array, theta: Array) -> Array:
    """Observed less expected; for a linear model in units of the anchor's residual sd."""
    y = model.response(values)
    if model.is_survival:
        return y - likelihood_of(model, values, X).scores(theta).weights
    gap = y - model.family.mean(linear_predictor(model, values, X, theta))
    return gap * np.exp(-theta[-1] / 2) if model.family.linear else gap


def _risks(model: Model, sign: int, values: Values, X: Array, fit: SiteFit) -> Array:
    return expit(sign * linear_predictor(model, values, X, fit.theta_hat))


def _constant(model: Model, values: Values) -> float:
    """What the likelihoods in models/ leave out, with outcomes and times in recorded units."""
    y = model.response(values)
    if model.family.linear:
        plain = model.formula.outcome[0].kind == "plain"
        unit = model.columns[model.outcome].scale if plain else 1.0
        return -len(y) * float(np.log(2 * np.pi) / 2 + np.log(unit))
    if model.family.outcome == "count":
        return -float(gammaln(y + 1).sum())
    return -float(y.sum() * np.log(model.time_scale)) if model.baseline else 0.0

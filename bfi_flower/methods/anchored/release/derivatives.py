"""The log-likelihood at the anchor with its derivatives, from which one Newton step follows.

A site's own terms are profiled out, so these are sums for the shared and per-group terms.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit, gammaln

from bfi_flower.inference.blocks import eliminate
from bfi_flower.methods.anchored.release.evaluation import (
    AnchoredStatistic,
    AnchoredWeights,
    linear_predictor,
)
from bfi_flower.methods.exact_linear.own_coefficients import own_fields, own_numbers
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.model import Model
from bfi_flower.study.study import Study
from bfi_flower.text import listing


@dataclass(frozen=True)
class Derivatives(AnchoredStatistic):
    with_own_terms: bool = False  # whether the site also sends the estimates of its own terms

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
            *own_fields(study),
        ]
        if not (self.with_own_terms and k):
            return fields
        return [
            *fields,
            Field("own_terms", f"this site's {listing(own, 50)}, given the anchor", width=k),
            Field("own_cov", "their covariance", None, k, True),
            Field("own_gain", "how they move with the other terms", width=k * d),
        ]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        loss, gradient, H = study.model.likelihood_of_any_rows(values, X).derivatives(theta)
        own_cov, gain, profiled = eliminate(H + own_prior(study), study.own)
        return {
            "log_likelihood": np.array([_constant(study.model, values) - loss]),
            "gradient": gradient[~study.own],
            "hessian": profiled,
            "own_terms": theta[study.own],
            "own_cov": own_cov,
            "own_gain": gain.ravel(),
            **own_numbers(study, values, X),
        }

    def weights(self, study: Study) -> dict[str, AnchoredWeights]:
        model = study.model
        if model.family.linear:  # all rows weigh the same, unless a site has its own variance
            return {"the sites' own variances": _precisions} if study.own[-1] else {}
        weightings: dict[str, AnchoredWeights] = {
            "the curvature": partial(curvature_weights, model)
        }
        if model.family.outcome == "binary":  # the gradient holds Σ p x, and so also Σ (1 - p) x
            weightings["the predicted events"] = partial(_risks, model, 1)
            weightings["the predicted non-events"] = partial(_risks, model, -1)
        return weightings


def own_prior(study: Study) -> Array:
    return study.combined_prior * np.outer(study.own, study.own)


def curvature_weights(model: Model, values: Values, X: Array, theta: Array) -> Array:
    return model.likelihood_of_any_rows(values, X).scores(theta).weights


def residuals(model: Model, values: Values, X: Array, theta: Array) -> Array:
    """Observed less expected; for a linear model in units of the anchor's residual sd."""
    y = model.response(values)
    if model.is_survival:
        return y - model.likelihood_of_any_rows(values, X).scores(theta).weights
    gap = y - model.family.mean(linear_predictor(model, values, X, theta))
    return gap * np.exp(-theta[-1] / 2) if model.family.linear else gap


def _precisions(values: Values, X: Array, theta: Array) -> Array:
    return np.full(len(X), np.exp(-theta[-1]))


def _risks(model: Model, sign: int, values: Values, X: Array, theta: Array) -> Array:
    return expit(sign * linear_predictor(model, values, X, theta))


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

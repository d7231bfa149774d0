"""The log-likelihood at the anchor with its derivatives, from which one Newton step follows.

A site's own terms are profiled out, so these are sums for the shared and per-group terms.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bfi_flower.families import base
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.posterior import eliminate
from bfi_flower.methods.anchored.release.evaluation import AnchoredStatistic
from bfi_flower.methods.exact_linear.release import own_fields, own_numbers
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers, Weighting
from bfi_flower.study.anchor import counted_likelihood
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
        loss, gradient, H = counted_likelihood(study, values, X).derivatives(theta)
        own_cov, gain, profiled = eliminate(H + own_prior(study), study.own)
        return {
            "log_likelihood": np.array(
                [study.model.family.log_constant(study.model.response(values)) - loss]
            ),
            "gradient": gradient[~study.own],
            "hessian": profiled,
            "own_terms": theta[study.own],
            "own_cov": own_cov,
            "own_gain": gain.ravel(),
            **own_numbers(study, values, X),
        }

    def weightings(self, study: Study) -> dict[str, Weighting]:
        weightings = study.model.family.weightings()
        return {name: partial(_of_table, study.model, each) for name, each in weightings.items()}


class LinearDerivatives(Derivatives):
    """Of a linear model with a pooled variance, in which all rows weigh the same."""

    def weightings(self, study: Study) -> dict[str, Weighting]:
        return {}


def own_prior(study: Study) -> Array:
    return study.combined_prior * np.outer(study.own, study.own)


def residuals(model: Model, values: Values, X: Array, theta: Array) -> Array:
    """Returns each row's residual at θ, as the family defines it."""
    return model.family.residuals(model.observations(values, X), theta)


def _of_table(model: Model, of: base.Weighting, values: Values, X: Array, fit: SiteFit) -> Array:
    return of(model.observations(values, X), fit.theta_hat)

"""One model's estimate by the recipe's method, with its errors and its warnings."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bfi_flower.coordinator.cautions import about_further_terms, for_any_method
from bfi_flower.coordinator.uncertainty import about_local_scores, with_errors
from bfi_flower.formats.either_protocol import polynomial_estimate
from bfi_flower.inference.uncertainty import Uncertainty
from bfi_flower.methods.anchored.estimate.conclusion import conclude_follow_up
from bfi_flower.methods.closed_form import estimate as closed_form
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.exact_linear import estimate as exact_linear
from bfi_flower.methods.imputed import estimate as imputed
from bfi_flower.methods.stand_in import estimate as stand_in
from bfi_flower.recipe import Method, recipe_for
from bfi_flower.study.study import Study

Found = dict[str, Any]  # the fields of the `Record` that follow from the fit


def fitted(study: Study, evidence: Evidence, method: Method) -> Found:
    return _METHODS[method](study, evidence)


def _first_study(
    estimator: Callable[[Study, Evidence], Estimate], study: Study, evidence: Evidence
) -> Found:
    estimate = estimator(study, evidence)
    if study.random.any():  # the closed forms know no random effects, and so do not compare
        estimate.recorded.pop("closed_form", None)
    posterior, uncertainty, doubts = with_errors(study, evidence, estimate)
    local = evidence.local_estimates(estimate.closed)
    local = uncertainty.widen(local) if local else None
    general = for_any_method(study, evidence, estimate.closed, local, uncertainty)
    if study.imputations:
        within, fit = posterior, estimate.posterior
        posterior, uncertainty, found = imputed.pool(study, evidence, fit, within, uncertainty)
        estimate.recorded["imputation"] = found
        if "closed_form" in estimate.recorded:
            estimate.recorded["closed_form"] += posterior.theta - within.theta
    general += about_further_terms(study, evidence, posterior)
    return {
        **estimate.recorded,
        "posterior": posterior,
        "uncertainty": uncertainty,
        "local": local,
        "provisional": estimate.cautions + about_local_scores(study, evidence),
        "cautions": general + estimate.cautions + doubts,
    }


def _follow_up(study: Study, evidence: Evidence) -> Found:
    posterior, follow_up, cautions = conclude_follow_up(recipe_for(study).release, evidence)
    return {
        "posterior": posterior,
        "uncertainty": Uncertainty(df=np.array(follow_up.df) if follow_up.df else None),
        "follow_up": follow_up,
        "cautions": cautions,
    }


# The estimators stand here and not in recipe.py, so that a site loads none of them.
_METHODS: dict[Method, Callable[[Study, Evidence], Found]] = {
    Method.CLOSED_FORM: partial(_first_study, closed_form.estimate),
    Method.EXACT_LINEAR: partial(_first_study, exact_linear.estimate),
    Method.STAND_IN: partial(_first_study, stand_in.estimate),
    Method.POLYNOMIAL: partial(_first_study, polynomial_estimate),
    Method.ANCHORED: _follow_up,
}

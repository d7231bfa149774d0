"""One model's estimate by the study's method, with its errors and its warnings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bfi_flower.coordinator.cautions import for_any_method, for_closed_forms
from bfi_flower.coordinator.refine import exact_fit, exact_gap, from_stand_ins
from bfi_flower.coordinator.uncertainty import about_local_scores, with_errors
from bfi_flower.formats.first_protocol.ladder import climb
from bfi_flower.inference.closed_form import closed_form
from bfi_flower.inference.heterogeneity import local_estimates
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.polynomial.estimate import stepped
from bfi_flower.methods.polynomial.release import sends_parabola
from bfi_flower.models.solver import Likelihood
from bfi_flower.results.caution import Caution
from bfi_flower.study.study import Study


def fitted(study: Study, evidence: Evidence, method: str) -> dict[str, Any]:
    """The fields of the `Record` that follow from the fit."""
    M, Lambda, family = evidence.quadratics, evidence.Lambda, study.model.family
    step = stepped(study, evidence) if evidence.is_fitted_with_trustee else None
    # The warnings judge the closed forms, or the step where the trustee keeps their sums.
    posterior = closed = step.posterior if step else closed_form(evidence.layout, M, Lambda)
    local = local_estimates(evidence.fits, M, closed, Lambda) if evidence.fits else None
    found: dict[str, Any] = {}
    cautions: list[Caution] = []
    stand_ins: Sequence[Likelihood] = ()
    random = exact = None
    if step:
        found, random, cautions = step.recorded, step.random, step.cautions
    elif method != "refined":
        if not (study.random.any() and family.linear):  # that is exact under either method
            found["exact_gap"] = gap = exact_gap(study, evidence, closed)
            cautions += for_closed_forms(study, evidence, closed, local, gap)
    elif sends_parabola(study):  # stored sums of format 2
        top = climb(study, evidence, closed)
        posterior, found["ladder"], random = top.posterior, top.ladder, top.random
        cautions += top.cautions
    elif family.linear:
        exact = exact_fit(study, evidence)
        posterior = exact.posterior
    else:
        posterior, stand_ins = from_stand_ins(study, evidence, closed, cautions)
    if method == "refined" and not (step or study.is_exact or study.random.any()):
        found["closed_form"] = closed.theta

    posterior, uncertainty, doubts = with_errors(
        study, evidence, method, posterior, stand_ins, exact
    )
    if random:
        uncertainty = replace(uncertainty, random=random, df=random.df)
    local = uncertainty.widen(local) if local else None
    return {
        **found,
        "posterior": posterior,
        "uncertainty": uncertainty,
        "local": local,
        "provisional": cautions + about_local_scores(study, evidence),
        "cautions": for_any_method(study, evidence, closed, local, uncertainty) + cautions + doubts,
    }

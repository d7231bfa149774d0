"""The result of a follow-up study, and what may be wrong with it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtr

from bfi_flower.inference.cluster import clustered
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.anchored.estimate.cox import baseline
from bfi_flower.methods.anchored.estimate.outlook import outlook
from bfi_flower.methods.anchored.estimate.performance import by_site, performance
from bfi_flower.methods.anchored.estimate.proportionality import (
    proportional_hazards,
    proportional_odds,
)
from bfi_flower.methods.anchored.estimate.risks import grid_cautions, risk_groups
from bfi_flower.methods.anchored.estimate.step import LeastSquaresStep, Step
from bfi_flower.methods.anchored.estimate.sums import checked_sums, having, noise_factor, withheld
from bfi_flower.methods.anchored.estimate.treatment import conclude_treatment
from bfi_flower.methods.anchored.release.derivatives import Derivatives, LinearDerivatives
from bfi_flower.methods.anchored.release.proportional import (
    ProportionalHazardsTest,
    ProportionalOddsTest,
)
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.release import Release
from bfi_flower.models.linalg import solve
from bfi_flower.payload.fields import Statistic
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.follow_up.findings import FollowUp
from bfi_flower.study.advice import pooling_remedy

_TOLERATED_ERROR = 0.1  # of one step, in standard errors
_FARTHEST = 3.0  # standard errors; past this a step is doubted however many events there are
_HOPELESS = 2.0  # a step's squared length for each row: it promises 1 of log-likelihood for each
_AGAIN = "Run a follow-up of this result"
_TOO_CLOSE = 0.001  # the chance that an anchor from other rows lies this near the estimate


def conclude_follow_up(
    release: Release, evidence: Evidence
) -> tuple[Posterior, FollowUp, list[Caution]]:
    """The posterior is in `evidence.layout`, and has the errors that the study asks for."""
    study, units, layout = release.study, checked_sums(evidence), evidence.layout
    if study.treatment:
        return conclude_treatment(study, layout, units)
    sent = [type(each) for each in release.statistics]
    kind, doubts = next(_STEPS[x] for x in sent if x in _STEPS)
    step, has_risks = kind(study, layout, units, evidence.events), "risk_table" in units[0]
    cautions = doubts(step, evidence)
    cautions += grid_cautions(study, evidence, units) if has_risks else []
    posterior, found = _with_errors(step, evidence, cautions)
    if layout.own.any():
        posterior = _with_own_errors(step, step.with_own_terms(posterior, layout), cautions)

    at_anchor, at_estimate = step.log_likelihoods()
    parameters = len(step.anchor) + len(evidence.sites) * int(study.own.sum())
    overall = performance(step, units, step.anchors)
    found = replace(
        found,
        fit={
            "distance": step.distance(),
            "log_likelihood": at_estimate,
            "anchor_log_likelihood": at_anchor,
            "aic": 2 * parameters - 2 * at_estimate,
        },
        cut_short=step.is_cut_short,
        outlook=outlook(step, evidence.events),
        apparent=_is_apparent(step),
        performance=overall,
        calibration=risk_groups(units) if has_risks else (),
        by_site=by_site(step, evidence.single_sites, overall),
        **{key: find(step, cautions) for x in sent for key, find in _FINDINGS.get(x, {}).items()},
    )
    return posterior, found, cautions


def _with_errors(
    step: Step, evidence: Evidence, cautions: list[Caution]
) -> tuple[Posterior, FollowUp]:
    study, posterior, found = step.study, step.posterior, FollowUp()
    if len(having(step.units, "anchor_scores")) == len(step.units):
        robust = replace(posterior, cov=step.robust_cov())
        sd = robust.sd * noise_factor(step.units)
        found = FollowUp(robust_sd=dict(zip(step.layout.names, sd.tolist(), strict=True)))
        if study.errors == "robust":
            return robust, found
    else:
        remedy = pooling_remedy(study, "merge levels with few events")
        cautions += withheld("the robust errors", 0, evidence.n, remedy)
    if study.errors == "cluster":
        posterior, df = clustered(posterior, step.sites, step.Lambda)
        return posterior, replace(found, df=tuple(df.tolist()))
    if step.df is not None:
        df = step.df_with_own_terms(step.df, evidence.layout)
        return posterior, replace(found, df=tuple(df.tolist()))
    return posterior, found


def _with_own_errors(step: Step, posterior: Posterior, cautions: list[Caution]) -> Posterior:
    if step.study.errors != "robust":
        return posterior
    if all("own_scores" in sums for sums in step.units):
        return step.with_robust_own_terms(posterior)
    text = (
        "The per-site terms have the model's errors and not robust ones, since a site answered "
        "with an earlier release. To have them, let all upgrade and run the study under a new name."
    )
    cautions.append(Caution(Rank.DOUBTFUL, text))
    return posterior


def _squared_length(step: Step) -> float:
    """Of the full step, in standard errors."""
    return float(step.full_change @ solve(step.posterior.cov, step.full_change))


def _is_apparent(step: Step) -> bool:
    """Where the study does not say: an anchor from other rows is at least χ² away from these."""
    if step.study.apparent is not None:
        return step.study.apparent
    return bool(chdtr(len(step.change), _squared_length(step)) < _TOO_CLOSE)


def is_about_step(caution: Caution) -> bool:
    """Whether it is the warning that the anchor was too far off for one step."""
    return _AGAIN in caution.text or caution.text.startswith("The anchor lies")


def _far_residuals(step: Step, evidence: Evidence) -> list[Caution]:
    if _squared_length(step) < _TOLERATED_ERROR * evidence.n or step.study.errors != "robust":
        return []
    text = f"The robust errors rest on the residuals of an anchor that is far off. {_AGAIN}."
    return [Caution(Rank.DOUBTFUL, text)]


def _too_far(step: Step, evidence: Evidence) -> list[Caution]:
    distance, again = step.distance(), _AGAIN
    is_near = distance <= _FARTHEST and _error(step, evidence) <= _TOLERATED_ERROR
    if is_near and not step.is_cut_short:
        return []
    approximate = "coefficients, their errors, the log-likelihood and AIC"
    if "risk_table" not in step.units[0]:
        approximate = f"calibration slope, the {approximate}"
    outcome = f"are approximate. {again}, or fit the model in a first study."
    if step.is_cut_short:
        outcome = f"are not those of a fit. {again}, or fit the model in a first study."
    if _squared_length(step) > _HOPELESS * evidence.n:
        outcome = (
            "mean nothing. Check that the anchor is for the columns as [columns] centres and "
            "scales them, or fit the model in a first study."
        )
    cut = ", so the step was cut short" if step.is_cut_short else ""
    text = (
        f"The anchor lies about {distance:.1f} standard errors from the best fit, which is too far "
        f"for one step{cut}: the {approximate} {outcome}"
    )
    return [Caution(Rank.FAR_OFF, text)]


def _error(step: Step, evidence: Evidence) -> float:
    """About how far one step ends from the maximum, in standard errors.

    A step of z standard errors in a term that m events inform errs by about z² / (2 √m). For a
    level, 1/√m is the term's own standard error.
    """
    model, n = step.study.model, evidence.n
    observed = sum(sums["observed"][0] for sums in having(step.units, "observed"))
    informative = model.family.informative(n, observed)
    events = model.family.information(n, evidence.events or n / 2, informative)
    effects = [name for j, name in enumerate(model.design.names) if j not in model.design.constant]
    is_effect = step.layout.among(effects)
    of_one_term = (step.change**2 / step.posterior.sd)[is_effect].max(initial=0.0)
    return max(_squared_length(step) / np.sqrt(max(events, 1.0)), of_one_term) / 2


# By the statistic that the sites sent: the step and its warnings, or more fields of a `FollowUp`.
_STEPS: dict[type[Statistic], tuple[type[Step], Callable[[Step, Evidence], list[Caution]]]] = {
    Derivatives: (Step, _too_far),
    LinearDerivatives: (LeastSquaresStep, _far_residuals),
}
_FINDINGS: dict[type[Statistic], dict[str, Callable[[Step, list[Caution]], Any]]] = {
    ProportionalHazardsTest: {"proportional_hazards": proportional_hazards, "baseline": baseline},
    ProportionalOddsTest: {"proportional_odds": proportional_odds},
}

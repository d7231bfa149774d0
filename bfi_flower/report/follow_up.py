"""A follow-up's part of the summary and of the report: its tables, with the words around them."""

from typing import NamedTuple

import pandas as pd

from bfi_flower.results.follow_up import tables
from bfi_flower.results.follow_up.findings import FollowUp
from bfi_flower.study.study import Study

_NAMES = {
    "auc": "AUC",
    "brier": "Brier score",
    "observed_expected": "Observed / expected",
    "concordance": "Concordance within sites",
    "rmse": "Root mean squared error",
    "r_squared": "R²",
}
_BY_SITE_NAMES = {
    "auc": "AUC",
    "brier": "Brier",
    "observed_expected": "O/E",
    "calibration_intercept": "intercept",
    "calibration_slope": "slope",
}


class Part(NamedTuple):
    key: str  # a figure of this name goes with it
    title: str
    table: pd.DataFrame
    note: str = ""


def introduction(found: FollowUp) -> str:
    if not found.fit:
        return ""
    fit = found.fit
    return (
        f"The anchor lies up to {fit['distance']:.2f} standard errors from this estimate. "
        f"Log-likelihood {fit['log_likelihood']:,.2f} (at the anchor "
        f"{fit['anchor_log_likelihood']:,.2f}), AIC {fit['aic']:,.2f}."
    )


def parts(study: Study, found: FollowUp, sites: bool = True) -> list[Part]:
    """With `sites=False` no figure of a single site is among them."""
    listed = _of_treatment(study, found) if found.treatment else _of_model(study, found, sites)
    return [part for part in listed if len(part.table)]


def _named(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(index=lambda name: _NAMES.get(name, name.replace("_", " ").capitalize()))


def _of_model(study: Study, found: FollowUp, sites: bool) -> list[Part]:
    whose = (
        "These are apparent figures: the anchor was fitted on these rows, so they flatter it."
        if found.apparent
        else "These figures are an external validation only if other patients gave the anchor."
    )
    if study.own.any():
        whose += " Each site fitted its own terms on these rows."
    by_site = tables.by_site(found).rename(columns=_BY_SITE_NAMES)
    return [
        Part(
            "performance", "How well the anchor predicts", _named(tables.performance(found)), whose
        ),
        Part("calibration", "Calibration, by group of predicted risk", tables.calibration(found)),
        Part(
            "across_sites",
            "Performance across sites",
            _named(tables.across_sites(found)),
            "A random-effects summary of n sites, with the range to expect at a new site.",
        ),
        Part(
            "proportional_hazards",
            "Tests of proportional hazards",
            tables.proportional_hazards(found),
            "Score tests of an effect that changes linearly with time.",
        ),
        Part(
            "baseline",
            "Baseline hazard, by time",
            tables.baseline(found).rename(index=lambda time: f"{time:g}"),
            "For covariates at about their mean among the events. `predict` gives any patient's.",
        ),
        Part("robust", "Robust standard errors", pd.DataFrame({"robust_sd": found.robust_sd})),
        Part("by_site", "Performance by site", by_site if sites else by_site[:0]),
    ]


def _of_treatment(study: Study, found: FollowUp) -> list[Part]:
    assert study.treatment and found.treatment
    arms = tables.arms(found.treatment)
    return [
        Part(
            "effect",
            f"Marginal effect of {study.treatment.column}",
            _named(tables.treatment_effect(found)),
            "Sandwich errors, with the weights taken as known. A ratio's sd is of its logarithm.",
        ),
        Part("overlap", "Effective sample size", arms),
        Part(
            "balance",
            "Covariate balance",
            tables.balance(found.treatment),
            "Standardised differences between the arms, before and after weighting.",
        ),
    ]


def follow_up_methods(study: Study, found: FollowUp) -> str:
    """For the methods paragraph, in the place of the sentences on local fits and combining."""
    if not study.treatment:
        step = (
            "The pooled estimate was computed exactly from these sums."
            if study.model.family.linear and not study.own[-1]
            else "The estimate is one Newton step from the anchor."
        )
        apparent = ", and is apparent performance" if found.apparent else ""
        return (
            f"Each site evaluated {study.model.family.title} ({study.formula}) at public "
            f"coefficients, the anchor, and returned sums over its rows. {step} Predictive "
            f"performance is that of the anchor{apparent}."
        )
    treatment = study.treatment
    source = f"the known probability of treatment, {treatment.probability}"
    if treatment.propensity:
        source = f"a logistic propensity model ({treatment.propensity})"
    if treatment.trim:
        source += f", with propensities held between {treatment.trim:g} and {1 - treatment.trim:g}"
    clustered = " clustered by site" if study.errors == "cluster" else ""
    return (
        f"The average effect of {treatment.column} ({study.formula}) was estimated by inverse "
        f"probability weighting, from {source}. Errors are sandwich errors{clustered}, with the "
        "weights taken as known and no prior."
    )

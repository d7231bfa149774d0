"""A follow-up's sections of the summary and of the report."""

import pandas as pd

from bfi_flower.report.labels import column_label, study_label, term_label, with_unit
from bfi_flower.report.numbers import (
    interval,
    number,
    p_value,
    percent_interval,
    ratio_interval,
    span,
)
from bfi_flower.report.section import Grid, Row, Section, sentences, upper_first
from bfi_flower.report.table import formatted, labelled
from bfi_flower.results.follow_up import tables
from bfi_flower.results.follow_up.findings import ChiSquare, FollowUp, TreatmentEffect
from bfi_flower.results.record import Record
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.model import Model
from bfi_flower.study.study import Study

_HAZARDS = "Tests of proportional hazards", "changes linearly with time"
_ODDS = "Tests of proportional odds", "changes over the cuts, along a line or a parabola"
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
    "calibration_intercept": "Intercept",
    "calibration_slope": "Slope",
}
_ENDS = ["estimate", "lower", "upper"]


def sections(record: Record) -> list[Section]:
    """Those that say nothing of any single site."""
    if not (found := record.follow_up):
        return []
    study = record.study
    if found.treatment:
        listed = [_effect(study, found), *_weights(study, found.treatment)]
    else:
        listed = [
            _step(found),
            _performance(study, found),
            _calibration(found),
            _across_sites(found),
            _proportionality(study.model, found.proportional_hazards, *_HAZARDS),
            _proportionality(study.model, found.proportional_odds, *_ODDS),
            _baseline(study, found),
            _robust(record, found),
        ]
    return [section for section in listed if section.grids[0].rows]


def _name(figure: str) -> str:
    return _NAMES.get(figure, upper_first(figure.replace("_", " ")))


def _step(found: FollowUp) -> Section:
    names = {
        "distance": "Largest distance from the anchor, in standard errors",
        "log_likelihood": "Log-likelihood",
        "anchor_log_likelihood": "Log-likelihood at the anchor",
        "aic": "AIC",
    }
    rows = [Row([label, f"{found.fit[name]:,.2f}"]) for name, label in names.items()]
    return Section("The estimate against the anchor", [Grid(["", "Value"], rows)])


def _performance(study: Study, found: FollowUp) -> Section:
    note = sentences(
        "These are apparent figures: the anchor was fitted on these rows, so they flatter it."
        if found.apparent
        else "These figures are an external validation only if other patients gave the anchor.",
        study.own.any() and "Each site fitted its own terms on these rows.",
    )
    rows = [Row([_name(name), _figure(row)]) for name, row in tables.performance(found).iterrows()]
    grid = Grid(["", "Estimate (95% CI)"], rows)
    return Section("How well the anchor predicts", [grid], note=note)


def _figure(row: pd.Series) -> str:
    return number(row["estimate"]) if pd.isna(row["lower"]) else interval(*row[_ENDS])


def _calibration(found: FollowUp) -> Section:
    rows = []
    for group, row in tables.calibration(found).iterrows():
        observed = percent_interval(*row[["observed", "lower", "upper"]])
        counts = (f"{count:,.0f}" for count in (row["n"], row["n"] * row["observed"]))
        rows.append(Row([str(group), *counts, f"{100 * row['predicted']:.1f}", observed]))
    grid = Grid(["Group", "Patients", "Events", "Predicted, %", "Observed, % (95% CI)"], rows)
    return Section("Calibration, by group of predicted risk", [grid], key="calibration")


def _across_sites(found: FollowUp) -> Section:
    rows = []
    for name, row in tables.across_sites(found).iterrows():
        sites, at_new_site = f"{row['n']:,.0f}", span(row["new_site_lower"], row["new_site_upper"])
        rows.append(Row([_name(name), sites, _figure(row), at_new_site, f"{row['I2']:.0%}"]))
    grid = Grid(["", "Sites", "Mean (95% CI)", "At a new site (95%)", "I²"], rows)
    legend = "A random-effects summary of the sites' own figures."
    return Section("Performance across sites", [grid], legend)


def _proportionality(model: Model, tests: dict[str, ChiSquare], title: str, change: str) -> Section:
    labels = {"GLOBAL": "All terms"} | {name: column_label(model, name) for name in model.columns}
    rows = [
        Row([labels.get(name, name), f"{chi2:.1f}", f"{df:.0f}", p_value(p)])
        for name, chi2, df, p in tables.score_tests(tests).itertuples()
    ]
    grid = Grid(["", "χ²", "df", "p"], rows)
    return Section(title, [grid], f"Score tests of an effect that {change}.")


def _baseline(study: Study, found: FollowUp) -> Section:
    curve = study.model.family.curve or ""
    rows = [
        Row([f"{time:g}", number(hazard), f"{100 * chance:.1f}"])
        for time, hazard, chance in tables.baseline(found, curve).itertuples()
    ]
    heading = with_unit(study, study.model.times[-1]) if study.model.times else ""
    grid = Grid([heading, "Cumulative hazard", f"{curve.title()}, %"], rows)
    note = "For covariates at about their mean among the events; predict gives any patient's."
    return Section("Baseline hazard", [grid], note=note)


def _robust(record: Record, found: FollowUp) -> Section:
    """Beside the errors that the study asked for, unless those are the same."""
    sd = pd.Series(record.posterior.sd, record.posterior.layout.names)
    shown = {} if record.study.errors == "robust" else found.robust_sd
    table = labelled(record, pd.DataFrame({"sd": sd, "robust_sd": shown}, list(shown)))
    rows = [Row([label, *map(number, sds)]) for label, *sds in table.itertuples()]
    return Section("Robust standard errors", [Grid(["", "SE", "Robust SE"], rows)])


def by_site(record: Record) -> Section | None:
    if not (record.follow_up and record.follow_up.by_site):
        return None
    grid = formatted(tables.by_site(record.follow_up).rename(columns=_BY_SITE_NAMES))
    legend = "A blank is a figure that the site's patients do not determine, or that it withheld."
    return Section("Performance by site", [grid], legend)


def _effect(study: Study, found: FollowUp) -> Section:
    assert study.treatment
    rows = []
    for name, row in tables.treatment_effect(found).iterrows():
        shown = ratio_interval if name.endswith("_ratio") else interval
        rows.append(Row([_name(name), shown(*row[_ENDS]), p_value(row["p"])]))
    grid = Grid(["", "Estimate (95% CI)", "p"], rows)
    title = f"Marginal effect of {study_label(study, study.treatment.column)}"
    legend = "What to expect if all patients were treated, against none."
    return Section(title, [grid], legend, "The errors take the weights as known.")


def balance(study: Study, effect: TreatmentEffect) -> pd.DataFrame:
    """With the labels of the propensity model's terms, less the steps that a difference lacks."""
    model = propensity_model(study)

    def label(term: str) -> str:
        if not model or term not in model.terms:
            return term
        return " * ".join(part.split(", per ")[0] for part in term_label(model, term).split(" * "))

    return tables.balance(effect).rename(index=label)


def _weights(study: Study, effect: TreatmentEffect) -> list[Section]:
    arms, terms = tables.arms(effect).iterrows(), balance(study, effect).iterrows()
    by_arm = [Row([upper_first(arm), *(f"{count:,.0f}" for count in row)]) for arm, row in arms]
    by_term = [Row([label, *(f"{x:z.3f}" for x in row)]) for label, row in terms]
    sizes = Grid(["", "Patients", "Effective number"], by_arm)
    differences = Grid(["", "Before weighting", "After weighting"], by_term)
    title = "Effective sample size, and overlap" if effect.overlap else "Effective sample size"
    legend = "Standardised differences between the arms. Within 0.1 is commonly called balanced."
    return [
        Section(title, [sizes], key="overlap"),
        Section("Covariate balance", [differences], legend, key="balance"),
    ]

"""The follow-up study that has a result as its anchor."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.models.linalg import apply
from bfi_flower.results.record import Record
from bfi_flower.study.anchor import anchor_at, propensity_model
from bfi_flower.study.definition import Definition
from bfi_flower.study.derive import needed
from bfi_flower.study.further import further_settings
from bfi_flower.study.model import Model
from bfi_flower.study.model_rows import rows_setting
from bfi_flower.study.sections import Column
from bfi_flower.study.settings import validating
from bfi_flower.study.study import Study
from bfi_flower.text import listing

_FIRST_STUDY_ONLY = (
    "descriptives",
    "site_covariates",
    "models",
    "describe",
    "anchor",
    "apparent",
    "confirm",
    "impute",
)
_VARIANCE = "sigma2"
_SUFFIX = " follow-up"


def draft_follow_up(
    record: Record,
    settings: Mapping[str, Any],
    times: Sequence[float] | None = None,
) -> Study:
    """`settings` are those of the study that gave the result, or of one with a [treatment] whose
    propensity model the result is. `times` is the grid for a Cox model's baseline.

    """
    with validating("The study"):
        given = Definition(**settings)
    anchored = propensity_model(given) or given.model
    differences = list(_differences(record.study.model, anchored))
    differences += _other_definitions(record.study, given)
    if record.study.treatment:
        differences = ["it is a treatment effect, which is no model to follow up"]
    if differences:
        what = "propensity model" if given.treatment else "model"
        raise StudyError(
            f"The result is not of this study's {what}: {'; '.join(differences[:6])}. Make them "
            "agree, or pass the result and the study that belong together."
        )
    if times:
        given.model.family.check_baseline()
    has_baseline = given.takes_baseline_times
    if times and not has_baseline:
        raise StudyError("Times are for the baseline of a Cox model. Drop them.")

    draft = {key: value for key, value in settings.items() if key not in _FIRST_STUDY_ONLY}
    if models := _deciding_rows(given):
        draft["models"] = models
    if given.model.r_bfi:
        draft = _with_log_variance(draft)
    if has_baseline and (grid := times or given.describe.times):
        draft["describe"] = {"times": list(grid)}
    if given.treatment and "describe" in settings:  # this study has not run, so nor has its table
        draft["describe"] = settings["describe"]
    if not given.treatment:
        draft["name"] = given.name[: 200 - len(_SUFFIX)] + _SUFFIX
        draft["apparent"] = not given.sites or not given.sites.keys().isdisjoint(record.included)
    return Study(**draft, anchor=_anchor(record, given))


def log_posterior_at_anchor(record: Record) -> float:
    assert record.follow_up
    study, layout = record.study, record.posterior.layout.without_own()
    local = np.array([anchor_at(study, site)[~study.own] for site in layout.sites])
    prior = layout.spread(study.shared_prior)
    return record.follow_up.fit["anchor_log_likelihood"] - (local * apply(prior, local)).sum() / 2


def _anchor(record: Record, given: Definition) -> dict[str, float]:
    layout, theta = record.posterior.layout, record.posterior.theta
    fitted_by_sites = {
        term for term, by in zip(given.terms, given.varies_by, strict=True) if by == PER_SITE
    }
    anchor = {}
    for i in layout.border:
        term = layout.terms[layout.term_of[i]]
        if term in fitted_by_sites:
            continue
        if record.study.model.r_bfi and term == _VARIANCE:
            anchor[f"log_{layout.names[i]}"] = math.log(theta[i])
        else:
            anchor[layout.names[i]] = float(theta[i])
    return anchor


def _deciding_rows(given: Definition) -> dict[str, Any]:
    """The further models that had a say in who was analysed, by a column that can be missing.

    Without them the follow-up would be of other patients, and the ledgers would refuse it.
    """
    known, kept = {*given.model.columns, *given.include}, {}
    for name in given.models:
        further = Definition(**further_settings(given, name))
        is_shared = further.include == given.include and rows_setting(given, name) == "shared"
        if is_shared and not known.issuperset(further.model.columns):
            known.update(further.model.columns)
            kept[name] = given.models[name].model_dump(mode="json", exclude_defaults=True)
    return kept


def _with_log_variance(draft: dict[str, Any]) -> dict[str, Any]:
    """A follow-up has log_sigma2 where variance = "r-bfi" has sigma2."""

    def renamed(setting: Any) -> Any:
        if not isinstance(setting, Mapping):
            return setting
        return {f"log_{k}" if k == _VARIANCE else k: renamed(x) for k, x in setting.items()}

    prior = {key: x for key, x in draft["prior"].items() if key != "variance"}
    return draft | renamed({"prior": prior, "heterogeneity": draft.get("heterogeneity", {})})


def _differences(first: Model, here: Model) -> Iterator[str]:
    """Each difference that gives the coefficients another meaning, in words."""
    if first.family.name != here.family.name:
        yield f"the family is {first.family.name} in the first study, and {here.family.name} here"
    parts = [
        ("outcome", *([x.name for x in each.formula.outcome] for each in (first, here))),
        ("offset", *([x.name for x in each.formula.offsets] for each in (first, here))),
        ("strata", *([x.name for x in each.formula.strata] for each in (first, here))),
        ("terms", first.terms, here.terms),
        ("cause", *(each.causes[each.event - 1 : each.event] for each in (first, here))),
    ]
    unlike = [(what, a, b) for what, a, b in parts if a != b]
    for what, a, b in unlike:
        then, now = (listing(each, 12) if each else "none" for each in (a, b))
        yield f"the first study has the {what} {then}, and this one {now}"
    if first.formula != here.formula and not unlike:
        yield "the formulas differ in a spline's knots or a transformation"
    for name, column in first.columns.items():
        if name in here.columns and _coding(column) != _coding(here.columns[name]):
            then, now = _coding(column), _coding(here.columns[name])
            yield f"{name} has {then} in the first study, and {now} here"


def _other_definitions(first: Definition, here: Definition) -> Iterator[str]:
    """A column that only one of the studies derives is taken to be exported in the other."""
    for name, then in needed(first.derive, first.model.columns).items():
        if (now := here.derive.get(name, then)).words() != then.words():
            yield f"{name} is {then.words()} in the first study, and {now.words()} here"


def _coding(column: Column) -> str:
    if column.levels:
        return f"the levels {list(column.levels)}"
    if (column.center, column.scale) == (0, 1):
        return "neither center nor scale"
    return f"center = {column.center:.15g} and scale = {column.scale:.15g}"

"""The follow-up study that has a result as its anchor."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bfi_flower.errors import StudyError
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.results.record import Record
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.definition import Definition
from bfi_flower.study.further import further_settings
from bfi_flower.study.model import Model
from bfi_flower.study.settings import validating
from bfi_flower.study.study import Study

_FIRST_STUDY_ONLY = ("descriptives", "site_covariates", "models", "describe", "anchor", "apparent")
_VARIANCE = "sigma2"
_SUFFIX = " follow-up"


def draft_follow_up(
    record: Record, settings: Mapping[str, Any], times: Sequence[float] | None = None
) -> Study:
    """`settings` are those of the study that gave the result, or of one with a [treatment] whose
    propensity model the result is. `times` is the grid for a Cox model's baseline.
    """
    with validating("The study"):
        given = Definition(**settings)
    anchored = propensity_model(given) or given.model
    if record.study.treatment or _coding(anchored) != _coding(record.study.model):
        what = "propensity model" if given.treatment else "model"
        raise StudyError(
            f"The result is not of this study's {what}: the family, formula or [columns] differ. "
            "Pass the result and the study that belong together."
        )
    has_baseline = bool(given.model.family.partial) and not given.treatment
    if times and not has_baseline:
        raise StudyError("Times are for the baseline of a Cox model. Drop them.")

    draft = {key: value for key, value in settings.items() if key not in _FIRST_STUDY_ONLY}
    if models := _deciding_rows(settings, given):
        draft["models"] = models
    if given.model.r_bfi:
        draft = _with_log_variance(draft)
    if has_baseline and (grid := times or given.describe.times):
        draft["describe"] = {"times": list(grid)}
    if not given.treatment:
        draft["name"] = given.name[: 200 - len(_SUFFIX)] + _SUFFIX
        draft["apparent"] = not given.sites or not given.sites.keys().isdisjoint(record.included)
    return Study(**draft, anchor=_anchor(record, given))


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


def _deciding_rows(settings: Mapping[str, Any], given: Definition) -> dict[str, Any]:
    """The further models that had a say in who was analysed, by a column that can be missing.

    Without them the follow-up would be of other patients, and the ledgers would refuse it.
    """
    known, kept = {*given.model.columns, *given.include}, {}
    for name in given.models:
        further = Definition(**further_settings(given, name))
        if further.include == given.include and not known.issuperset(further.model.columns):
            known.update(further.model.columns)
            kept[name] = settings["models"][name]
    return kept


def _with_log_variance(draft: dict[str, Any]) -> dict[str, Any]:
    """A follow-up has log_sigma2 where variance = "r-bfi" has sigma2."""

    def renamed(setting: Any) -> Any:
        if not isinstance(setting, Mapping):
            return setting
        return {f"log_{k}" if k == _VARIANCE else k: renamed(x) for k, x in setting.items()}

    prior = {key: x for key, x in draft["prior"].items() if key != "variance"}
    return draft | renamed({"prior": prior, "heterogeneity": draft.get("heterogeneity", {})})


def _coding(model: Model) -> tuple[Any, ...]:
    """All that gives the coefficients their meaning."""
    columns = {name: (c.levels, c.center, c.scale) for name, c in model.columns.items()}
    return model.family.name, model.formula, model.terms, columns, model.r_bfi

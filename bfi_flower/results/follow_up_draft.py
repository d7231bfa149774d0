"""The follow-up study that has a result as its anchor."""

from collections.abc import Mapping, Sequence
from typing import Any

from bfi_flower.errors import StudyError
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.results.record import Record
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.definition import Definition
from bfi_flower.study.model import Model
from bfi_flower.study.settings import validating
from bfi_flower.study.study import Study

_FIRST_STUDY_ONLY = ("descriptives", "site_covariates", "models", "describe", "anchor", "apparent")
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
    return {
        layout.names[i]: float(theta[i])
        for i in layout.border
        if layout.terms[layout.term_of[i]] not in fitted_by_sites
    }


def _coding(model: Model) -> tuple[Any, ...]:
    """All that gives the coefficients their meaning."""
    columns = {name: (c.levels, c.center, c.scale) for name, c in model.columns.items()}
    return model.family.name, model.formula, model.terms, columns, model.r_bfi

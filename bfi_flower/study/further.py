"""Builds the settings of an entry of [models], which inherits from the study's main model."""

from collections.abc import Iterable
from typing import Any

from bfi_flower.errors import StudyError
from bfi_flower.families import FAMILIES
from bfi_flower.families.gaussian import Gaussian
from bfi_flower.study.definition import Definition
from bfi_flower.study.derive import behind
from bfi_flower.study.formula import parse_formula
from bfi_flower.study.model import Model
from bfi_flower.study.plan import both
from bfi_flower.study.settings import validating

_INTERCEPTS = ("Intercept", "log_rate", "cut")
_INHERITED = ("name", "family", "formula", "method", "id", "min_sites", "privacy")
_PARTIES = ("coordinator", "trustee", "sites")


def further_settings(top: Definition, name: str) -> dict[str, Any]:
    """Return the keys of a study that has only the model `name`."""
    inherited, entry = top.model_dump(mode="json", exclude_defaults=True), top.models[name]
    own = entry.model_dump(mode="json", exclude_defaults=True, exclude={"rows"})
    settings = {key: inherited[key] for key in _INHERITED + _PARTIES if key in inherited}
    settings |= top.chosen_errors | own
    settings["include"] = both(top.include, entry.include, "Its include")
    setting = getattr(FAMILIES.get(settings["family"]), "setting", None)
    survival = {key: x for key, x in inherited.get("survival", {}).items() if key == setting}
    settings["survival"] = _survival(top, settings, survival)
    with validating("It"):
        model = Definition(**settings, columns=top.columns).model

    used = {*model.columns, *settings["include"]}
    settings |= declarations(top, used)
    settings.setdefault("heterogeneity", _known(top.heterogeneity, model))
    settings.setdefault("prior", _inherited_prior(top, model))
    return settings


def declarations(top: Definition, used: Iterable[str]) -> dict[str, Any]:
    """Return [columns] and [derive] for a study that has only some of the columns of `top`."""
    names = behind(top.derive, used)
    return {
        "columns": {name: column for name, column in top.columns.items() if name in names},
        "derive": {name: each for name, each in top.derive.items() if name in names},
    }


def _survival(top: Definition, settings: dict[str, Any], inherited: dict[str, Any]) -> Any:
    """A model of the same status inherits the cause. One that names a cause inherits the rest."""
    own = settings.get("survival", inherited)
    if "cause" in own:
        return inherited | own
    *times, status = parse_formula(settings["formula"]).outcome
    is_same = times and status.column == top.model.outcome
    return own | {"cause": top.survival.cause} if is_same and top.survival.cause else own


def _known(by_term: dict[str, Any], model: Model) -> dict[str, Any]:
    """Keep the entries for the terms that this model has.

    A hazard's `log_rate` and an ordinal model's `cut` are intercepts, and stand in for each other.
    """
    names = {*model.terms, *model.term_groups, "default"}
    twin = next((name for name in _INTERCEPTS if name in names), "")
    renamed = {
        twin if term in _INTERCEPTS and term not in names else term: x
        for term, x in by_term.items()
    }
    return {term: x for term, x in renamed.items() if term in names}


def _inherited_prior(top: Definition, model: Model) -> dict[str, Any]:
    def fitted(precision: Any) -> Any:
        if isinstance(precision, list) and model.terms != top.terms:
            raise StudyError("A prior matrix is for the top-level terms. Give this model a prior.")
        return _known(precision, model) if isinstance(precision, dict) else precision

    prior = top.prior
    return {
        "precision": fitted(prior.precision),
        "site_precision": {site: fitted(each) for site, each in prior.site_precision.items()},
        "combined_precision": fitted(prior.combined_precision),
        "variance": prior.variance if isinstance(model.family, Gaussian) else "log",
    }

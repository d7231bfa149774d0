"""The models from which [impute] draws, and the settings that it does not go with.

Each listed column gets a regression on all else that the study's models use: their other terms and
their outcomes. These are further models of the first round, so the rules, the ledgers and the
noise cover them like any other.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bfi_flower.errors import StudyError
from bfi_flower.families.custom import Custom
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.study.definition import Definition
from bfi_flower.study.derive import behind
from bfi_flower.study.formula import Factor, Term, spelled
from bfi_flower.study.further import further_settings
from bfi_flower.study.impute import following, indicators
from bfi_flower.study.model_rows import choice_of_rows
from bfi_flower.study.plan import FurtherModel
from bfi_flower.study.sections import Prior
from bfi_flower.text import suggest

# A linear model's prior is nearly flat, since nobody has chosen units that would suit another. What
# is left of it settles the slopes of columns that follow from each other.
FLAT = 1e-8
_PRIOR_OF_LINEAR = {"default": FLAT, "Intercept": FLAT**2}
# In a logistic model a level's log odds ratio has a prior sd of 2.5. Without that, a level in which
# all complete patients are alike would get draws of either sign and of any size.
_OF_A_LEVEL = 0.16


def imputation_models(study: Definition) -> dict[str, str]:
    """Map the name of each imputation model to its outcome: a listed column, or an indicator."""
    outcomes = [x for name in study.imputed for x in outcomes_for(study, name)]
    names: dict[str, str] = {}
    for k, outcome in enumerate(outcomes, 1):
        name = "imputation of " + re.sub(r"[^\w .,()+-]", "_", outcome)[:40]
        names[f"{name} ({k})" if name in names or name in study.models else name] = outcome
    return names


def outcomes_for(study: Definition, name: str) -> list[str]:
    """Return the outcomes of the models that impute this column."""
    return list(indicators(name, study.column(name))) or [name]


def imputation_settings(
    study: Definition, further: Mapping[str, Definition]
) -> dict[str, dict[str, Any]]:
    """Return the keys of each imputation model, as a study of its own. Raises StudyError."""
    if not study.impute:
        return {}
    _check_settings(study, further)
    _check_columns(study, further)
    entries = {
        outcome: _entry(study, further, name, outcome)
        for name in study.imputed
        for outcome in outcomes_for(study, name)
    }
    named = {name: entries[outcome] for name, outcome in imputation_models(study).items()}
    top = study.model_copy(update={"models": named})
    # The columns' means give an intercept for a site that has no complete row.
    more = {"descriptives": True} if _compares_within_sites(study, further) else {}
    return {name: further_settings(top, name) | more for name in named}


def _compares_within_sites(study: Definition, further: Mapping[str, Definition]) -> bool:
    """Whether a model lets the sites differ, as every Cox model does. The imputation then must too.

    Otherwise it would take the differences between the sites for effects within them.
    """
    models = [study, *further.values()]
    return any(x.heterogeneity or (x.model.times and not x.model.level.any()) for x in models)


def left_out_of_imputation(
    study: Definition, further: Mapping[str, Definition]
) -> dict[str, list[str]]:
    """For each further model with an imputed column, its covariates that no imputation model has.

    Such a column may have gaps of its own, and so cannot be required of every patient.
    """
    known = _known(study, further)
    found = {
        name: [x for x in each.model.formula.covariates if not _rests_on(study, x, known)]
        for name, each in further.items()
        if not {*study.filled}.isdisjoint(each.model.columns)
    }
    return {name: columns for name, columns in found.items() if columns}


def _on_main_rows(study: Definition, further: Mapping[str, Definition]) -> list[Definition]:
    main = choice_of_rows(study, "", study)
    return [study, *(x for name, x in further.items() if choice_of_rows(study, name, x) == main)]


def _known(study: Definition, further: Mapping[str, Definition]) -> set[str]:
    """The columns that each patient of the first round has."""
    models = _on_main_rows(study, further)
    return {name for each in models for name in each.model.columns} | {*study.imputed}


def _rests_on(study: Definition, name: str, known: set[str]) -> bool:
    """Whether a patient who has the `known` columns has this one too."""
    made = study.derive.get(name)
    if name in known or not made or made.arithmetic:  # which can be undefined
        return name in known
    return all(_rests_on(study, each, known) for each in made.inputs)


def _entry(
    study: Definition, further: Mapping[str, Definition], name: str, outcome: str
) -> FurtherModel:
    """The model of `outcome`, which is the listed column `name` or one of its indicators."""
    models, known = [study, *further.values()], _known(study, further)
    own = following(study.derive, [name])
    terms: list[Term] = [(Factor(x),) for x in _partners_in_arithmetic(study, name, known)]
    for each in models:
        terms += _terms_from(study, each, own, known)
    used = behind(study.derive, (factor.column for term in terms for factor in term))
    terms += [(Factor(x),) for x in study.imputed if x not in (name, *used)]
    usable = {frozenset(term): term for term in _with_one_spline_each(terms)}
    right = " + ".join(":".join(map(spelled, term)) for term in usable.values())
    settings: dict[str, Any] = {"method": "refined", "errors": "model", "heterogeneity": {}}
    if _compares_within_sites(study, further):
        settings["heterogeneity"] = {"Intercept": PER_SITE}
    if not study.column(name).levels:
        formula = f"{spelled(_scale_of(study, models, name))} ~ {right}"
        return FurtherModel(
            family="gaussian", formula=formula, prior=Prior(precision=_PRIOR_OF_LINEAR), **settings
        )
    of_levels = {
        ":".join(factor.name for factor in term): _OF_A_LEVEL
        for term in usable.values()
        if all(_has_levels(study, models, factor.column) for factor in term)
    }
    prior = Prior(precision=of_levels) if of_levels else Prior()
    return FurtherModel(
        family="binomial", formula=f"`{outcome}` ~ {right}", prior=prior, **settings
    )


def _with_one_spline_each(terms: Sequence[Term]) -> Iterator[Term]:
    """Where models differ in a column's spline, the first one stands for all, and for the line."""
    splines = {f.column: f for term in reversed(terms) for f in term if f.kind == "rcs"}
    for term in terms:
        kinds = ("rcs", "plain") if len(term) == 1 else ("rcs",)
        yield tuple(splines.get(f.column, f) if f.kind in kinds else f for f in term)


def _terms_from(
    study: Definition, source: Definition, own: Sequence[str], known: set[str]
) -> Iterator[Term]:
    """What one model contributes to the imputation of a column, which `own` holds with its kin.

    If the column interacts with another, so does the outcome with that other one. Otherwise the
    imputed values would show no interaction, and dilute the real one.
    """
    formula = source.model.formula
    if not all(_rests_on(study, factor.column, known) for factor in formula.outcome):
        return
    measures = _measures_of_outcome(source)
    yield from ((measure,) for measure in measures)
    for term in (*formula.crossed, *((offset,) for offset in formula.offsets)):
        if not all(_rests_on(study, factor.column, known) for factor in term):
            continue
        others = tuple(factor for factor in term if factor.column not in own)
        if others:
            yield others
        if others and others != term:
            yield from ((measure, *others) for measure in measures)


def _measures_of_outcome(source: Definition) -> list[Factor]:
    """The root of a time stands in for the cumulative hazard, which no site knows."""
    model = source.model
    if model.measured:
        return [model.measured]
    return [Factor(model.outcome), *(Factor(time, "sqrt") for time in model.times)]


def _partners_in_arithmetic(study: Definition, name: str, known: set[str]) -> Iterator[str]:
    """The other columns of the sums and products that a model makes of this one, such as height."""
    own, imputed = following(study.derive, [name]), behind(study.derive, study.imputed)
    for made in (x for x in behind(study.derive, known) if x in own[1:]):
        if tree := study.derive[made].arithmetic:
            pairs = (node.pair for node in tree.walk() if node.pair)
            maybe_dates = [x for pair in pairs if {*own}.isdisjoint(pair) for x in pair]
            yield from (x for x in tree.columns if x not in (*known, *own, *imputed, *maybe_dates))


def _scale_of(study: Definition, models: Sequence[Definition], name: str) -> Factor:
    """A column of which a model takes the logarithm or the root is imputed on that scale."""
    factors = (factor for each in models for factor in each.model.formula.factors)
    kinds: set[str] = {factor.kind for factor in factors if factor.column == name}
    for tree in filter(None, (each.arithmetic for each in study.derive.values())):
        kinds |= {x.operation for x in tree.walk() if [part.column for part in x.parts] == [name]}
    return Factor(name, "log" if "log" in kinds else "sqrt" if "sqrt" in kinds else "plain")


def _has_levels(study: Definition, models: Sequence[Definition], name: str) -> bool:
    is_event = any(each.model.outcome == name and each.model.outcome_levels for each in models)
    return is_event or bool(study.column(name).levels)


def _check_settings(study: Definition, further: Mapping[str, Definition]) -> None:
    if study.pairwise:
        raise StudyError(
            "[impute] cannot hold the rules against the incomplete patients of a masked sum. Use "
            'mode = "trustee", or "sealed".'
        )
    if study.is_follow_up:
        raise StudyError(
            "[impute] is for a first study, and one with [anchor] or [treatment] takes the "
            "complete rows. Remove [impute]."
        )
    for model in (each.model for each in (study, *further.values())):
        if isinstance(model.family, Custom) or model.r_bfi:
            raise StudyError('[impute] needs a built-in family, without variance = "r-bfi".')
        if model.is_start_stop:
            raise StudyError(
                "[impute] takes one row for each patient, and Surv(start, stop, event) can have "
                "several. Use Surv(time, event), or remove [impute]."
            )


def _check_columns(study: Definition, further: Mapping[str, Definition]) -> None:
    models = [study, *further.values()]
    covariates = behind(study.derive, (x for each in models for x in each.model.formula.covariates))
    outcomes = {factor.column for each in models for factor in each.model.formula.outcome}
    criteria = {name for each in models for name in each.include}
    for name in study.imputed:
        moved = following(study.derive, [name])
        if clash := [x for x in moved if x in outcomes]:
            how = "is an outcome" if clash[0] == name else f"makes the outcome {clash[0]!r}"
            raise StudyError(f"[impute] lists {name!r}, which {how}. Outcomes are never imputed.")
        if name not in covariates:
            raise StudyError(
                f"[impute] lists {name!r}, which no model uses. {suggest(name, covariates)}"
            )
        if clash := [x for x in moved if x in criteria]:
            raise StudyError(
                f"[impute] lists {name!r}, but {clash[0]!r} decides who is in a model, which must "
                "not change from one imputation to the next. Take it out of [impute], or put the "
                "column in the formula, with an interaction for a subgroup."
            )
        if clash := [x for x in moved[1:] if x in study.imputed]:
            raise StudyError(
                f"[impute] lists {clash[0]!r} and its source {name!r}. Keep only the source, which "
                "the derived column then follows."
            )
        _check_source(study, name)
    known = _known(study, further)
    for name, each in further.items():
        outside = [x.column for x in each.model.formula.outcome if x.column not in known]
        if outside and not {*study.filled}.isdisjoint(each.model.columns):
            raise StudyError(
                f"[models.{name}] has an imputed column, so the imputation must know its outcome "
                f"{outside[0]!r}. Give a model of that outcome the main model's patients, with "
                'rows = "shared" and no include, or make this one a study of its own.'
            )


def _check_source(study: Definition, name: str) -> None:
    """Without declared levels a column is imputed as a number, and so must be used as one."""
    for made, each in study.derive.items():
        criterion = each.criteria.get(name)
        as_codes = (each.source == name and each.levels) or (criterion and criterion.levels)
        if as_codes and not study.column(name).levels:
            raise StudyError(
                f"[impute] lists {name!r}, whose codes {made!r} is made from. Declare its levels "
                f"under [columns], or list {made!r} in its place."
            )
        if criterion and criterion.is_dated:
            raise StudyError(f"A date cannot be imputed. List {made!r} in the place of {name!r}.")

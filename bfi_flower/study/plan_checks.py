"""Faults in [include], [describe] and [models], found when the study is loaded."""

import re
from collections.abc import Mapping

from bfi_flower.errors import StudyError
from bfi_flower.limits import MAX_SUBGROUP_CELLS
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.definition import Definition
from bfi_flower.study.derive import behind, sources
from bfi_flower.study.formula import Factor
from bfi_flower.study.model_rows import check_rows, rows_apart
from bfi_flower.text import fold, near_match, suggest

_KEY = "[describe] subgroups"


def check_plan(study: Definition, further: Mapping[str, Definition]) -> None:
    for name in further:
        if not re.fullmatch(r"\w[\w .,()+-]{0,59}", name):
            raise StudyError(f"{name[:60]!r} cannot name a model. Use a few plain words.")
        if study.hides_sites and not {*further[name].groupings} <= {*study.groupings}:
            raise StudyError(
                f"[models.{name}] has groups of sites that the main model has not, and each group "
                'is a sum of its own. Give the main model those groups too, or use mode = "sealed".'
            )
    models = [study, *further.values()]
    _check_columns(study, models)
    _check_include(study)
    _check_dates(study, models)
    _check_describe(study, further)
    _check_tables(study)
    check_rows(study)


def has_trial_tables(study: Definition) -> bool:
    """Whether the study has a key that asks for the tables as a trial reports them.

    Those are guarded against each other's gaps, and have finer curves. A study without such a key
    keeps the layout of its stored payloads.
    """
    return study.describe.is_of_a_trial or bool(rows_apart(study))


def is_of_all_eligible(study: Definition) -> bool:
    """Whether the tables also take in the eligible patients whom the main model leaves out."""
    by_choice = study.describe.patients != "analysed" and not study.model.is_start_stop
    return by_choice and has_trial_tables(study)


def life_table_source(study: Definition, further: Mapping[str, Definition]) -> Definition | None:
    """Return the model whose time and event the life table uses, or None if there is none.

    It is the first survival model that is fitted to all the eligible patients.
    """
    whole = (each for each in (study, *further.values()) if each.include == study.include)
    return next((each for each in whole if each.model.times), None)


def _check_columns(study: Definition, models: list[Definition]) -> None:
    """Refuse a model or table that uses the id, and an entry of [columns] that looks misspelt.

    An entry that nothing uses is otherwise harmless.
    """
    used = {name for each in models for name in (*each.model.columns, *each.include)}
    used |= {*study.describe.described, study.describe.by or ""} - {""}
    if treated := propensity_model(study):
        used.update(treated.columns)
    if study.id in used:
        raise StudyError(f"The id {study.id!r} never leaves a site, so no model or table uses it.")
    used.update(behind(study.derive, study.derive))
    undeclared = sorted(used - study.columns.keys())
    for name in study.columns:
        if name not in used and (meant := near_match(name, undeclared, 0.65)):
            raise StudyError(
                f"[columns] has {name!r}, which the formula does not use. Did you mean {meant!r}? "
                "If not, remove the entry."
            )


def _check_include(study: Definition) -> None:
    for name, criterion in study.include.items():
        declared = study.column(name).levels
        if declared and not criterion.levels:
            raise StudyError(f"{name!r} has levels, so [include] takes a list of them, no range.")
        for level in criterion.levels or ():
            if declared and level not in declared:
                raise StudyError(
                    f"[include] names {level!r}, which is no level of {name!r}. "
                    f"{suggest(level, declared)}"
                )
        if name in (factor.column for factor in study.model.formula.outcome) and criterion.levels:
            raise StudyError(f"[include] fixes the outcome {name!r}. Remove that criterion.")


def _check_dates(study: Definition, models: list[Definition]) -> None:
    criteria = [each for model in models for each in model.include.items()]
    as_numbers = {name for model in models for name in model.model.columns}
    as_numbers |= {name for name, criterion in criteria if not criterion.is_dated}
    as_numbers |= {name for name, column in study.columns.items() if column.range}
    as_numbers |= study.derive.keys()
    for name, criterion in criteria:
        if criterion.is_dated and name in (*as_numbers, *study.describe.described):
            raise StudyError(
                f"{name!r} is compared with a date, so it serves only such criteria, and takes no "
                "range. For a model or a table, export the year or a number of days beside it."
            )


def _check_describe(study: Definition, further: Mapping[str, Definition]) -> None:
    by, models = study.describe.by, [each.model for each in (study, *further.values())]
    events = {model.outcome for model in models if model.event_levels}
    if by and by not in events and not study.column(by).levels:
        raise StudyError(
            f"[describe] splits by {by!r}, which has no levels. Declare them under [columns], as "
            f'in {by} = {{ levels = ["0", "1"] }}.'
        )
    if study.describe.times and not life_table_source(study, further):
        raise StudyError(
            "[describe] times asks for a life table, which needs a survival model of all eligible "
            "patients. Add one under [models], or remove times."
        )


def _check_tables(study: Definition) -> None:
    describe = study.describe
    for name in describe.outcomes:
        if len(levels := study.column(name).levels or ()) > 2:
            raise StudyError(
                f"[describe] outcomes counts an event, but {name!r} has {len(levels)} levels. Make "
                f'one under [derive], as in event = {{ any = {{ {name} = ["{levels[-1]}"] }} }}, '
                "or list it under columns."
            )
        if name == describe.by:
            raise StudyError(f"[describe] has {name!r} both as by and as an outcome. Remove one.")
    for name in describe.medians:
        if study.column(name).levels:
            raise StudyError(
                f"[describe] medians is for numbers, but {name!r} has levels. Move it to columns."
            )
    if describe.patients == "eligible" and study.model.is_start_stop:
        raise StudyError(
            "Under Surv(start, stop, event) the tables are of the analysed patients, since a gap "
            "can hide a part of a patient's follow-up. Remove patients from [describe]."
        )


def check_subgroups(study: Definition) -> None:
    if not (columns := study.describe.subgroups):
        return
    if study.is_follow_up:
        raise StudyError(
            f"{_KEY} does not go with [anchor] or [treatment]. Put it in the first study, where "
            "`confirm` makes its estimates exact."
        )
    if isinstance(study.prior.precision, list):
        raise StudyError(f"{_KEY} adds terms, which a prior matrix lacks. Give precisions by term.")
    by = _checked_by(study)
    for column in columns:
        _check_column(study, by, column)
    cells = len(study.eligible_levels(by)) * sum(len(study.eligible_levels(x)) for x in columns)
    if cells > MAX_SUBGROUP_CELLS:
        raise StudyError(
            f"{_KEY} has {cells} combinations of a level and an arm, and {MAX_SUBGROUP_CELLS} are "
            "allowed. Merge levels under [derive], or drop a column."
        )


def _checked_by(study: Definition) -> str:
    """Return the column whose effect is wanted, if the main model has just one such effect."""
    by, model = study.describe.by, study.model
    if not by:
        raise StudyError(f"{_KEY} gives the effect of `by` in each level. Add by, the treatment.")
    terms = [term for term in model.formula.crossed if Factor(by) in term]
    if (Factor(by),) not in model.formula.terms or len(study.eligible_levels(by)) < 2:
        raise StudyError(
            f"{_KEY} gives the main model's effect of {by!r} in each level, but that model has "
            f"none. Add {by} to its formula, and declare its levels under [columns]."
        )
    if len(terms) > 1:
        raise StudyError(
            f"{_KEY} needs one effect of {by!r} in the main model, but there it interacts with "
            "another column. Move that interaction to [models]; subgroups adds its own."
        )
    places = model.positions(by, _KEY)
    if len(places) == len(study.eligible_levels(by)):
        raise StudyError(f"{_KEY} needs a main model with an intercept. Remove the 0 or -1.")
    if any(study.varies_by[j] for j in places):
        raise StudyError(
            f"{_KEY} needs one effect of {by!r} for all sites. Take it out of [heterogeneity]."
        )
    return by


def _check_column(study: Definition, by: str, column: str) -> None:
    def origin(*names: str) -> set[str]:
        return set(map(fold, sources(study.derive, names)))

    if len(study.eligible_levels(column)) < 2 or {"`", "\n"} & set(column):
        raise StudyError(
            f"{_KEY} names {column!r}, which needs two or more eligible levels. Declare them under "
            f'[columns], or cut a number under [derive], as in {{ from = "age", cuts = [75] }}.'
        )
    if origin(column) & origin(*study.model.times, study.model.outcome):
        raise StudyError(
            f"{_KEY} names {column!r}, which depends on the outcome. Choose a column that is known "
            "at baseline."
        )
    if column == by:
        raise StudyError(f"{_KEY} names {by!r}, the column whose effect it gives. Remove it.")

"""Faults in `subgroups` under [describe], found when the study is loaded."""

from bfi_flower.errors import StudyError
from bfi_flower.limits import MAX_SUBGROUP_CELLS
from bfi_flower.study.definition import Definition
from bfi_flower.study.derive import sources
from bfi_flower.study.formula import Factor
from bfi_flower.text import fold

_KEY = "[describe] subgroups"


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
    cells = len(_levels(study, by)) * sum(len(_levels(study, column)) for column in columns)
    if cells > MAX_SUBGROUP_CELLS:
        raise StudyError(
            f"{_KEY} has {cells} combinations of a level and an arm, and {MAX_SUBGROUP_CELLS} are "
            "allowed. Merge levels under [derive], or drop a column."
        )


def _levels(study: Definition, name: str) -> tuple[str, ...]:
    """Those that an eligible patient can have."""
    declared, criterion = study.column(name).levels or (), study.include.get(name)
    return tuple(
        x for x in declared if not (criterion and criterion.levels) or x in criterion.levels
    )


def _checked_by(study: Definition) -> str:
    """Return the column whose effect is wanted, if the main model has just one such effect."""
    by, model = study.describe.by, study.model
    if not by:
        raise StudyError(f"{_KEY} gives the effect of `by` in each level. Add by, the treatment.")
    terms = [term for term in model.formula.crossed if Factor(by) in term]
    if (Factor(by),) not in model.formula.terms or len(_levels(study, by)) < 2:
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
    if len(places) == len(_levels(study, by)):
        raise StudyError(f"{_KEY} needs a main model with an intercept. Remove the 0 or -1.")
    if any(study.varies_by[j] for j in places):
        raise StudyError(
            f"{_KEY} needs one effect of {by!r} for all sites. Take it out of [heterogeneity]."
        )
    return by


def _check_column(study: Definition, by: str, column: str) -> None:
    def origin(*names: str) -> set[str]:
        return set(map(fold, sources(study.derive, names)))

    if len(_levels(study, column)) < 2 or {"`", "\n"} & set(column):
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

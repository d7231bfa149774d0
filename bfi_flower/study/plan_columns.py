"""Which columns a plan reads, and which of them decide who is analysed."""

from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.derive import behind, sources
from bfi_flower.study.model_rows import own_models
from bfi_flower.study.plan_checks import is_of_all_eligible
from bfi_flower.study.sections import Column
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of, row_sets


def required_columns(study: Study, rows: str = TOP) -> list[str]:
    """Return the columns in which a row needs a value to be analysed in the set `rows`.

    They are the columns of all the models of that set, so that those are fitted to the same rows.
    """
    sets = row_sets(study)
    sharing = [each for name, each in models_of(study).items() if sets[name] == rows]
    names = [name for each in sharing for name in (*each.model.columns, *each.include)]
    if rows == TOP and (treated := propensity_model(study)):
        names += treated.columns
    if rows == TOP:  # also a listed column of which the models have only a derived one
        names += study.imputed
    return list(dict.fromkeys(names))


def _of_models(study: Study) -> list[str]:
    return [name for rows in row_sets(study).values() for name in required_columns(study, rows)]


def complete_columns(study: Study, rows: str = TOP) -> list[str]:
    """Return the columns in which no patient of the set `rows` has a gap, not even a filled one."""
    return [name for name in required_columns(study, rows) if name not in study.filled]


def plan_columns(study: Study) -> dict[str, Column]:
    names = [*_of_models(study), *filter(None, [study.describe.by, *study.describe.described])]
    return {name: study.column(name) for name in names}


def export_columns(study: Study) -> dict[str, Column]:
    """The columns that are read from a site's export: for a derived column, its sources."""
    names = sources(study.derive, plan_columns(study))
    return {name: study.column(name) for name in names}


def optional_columns(study: Study) -> frozenset[str]:
    """Return the columns of the export that only Table 1, the outcomes or [impute] use.

    A site that lacks one still answers, and its patients count as missing there.
    """
    names = _of_models(study)
    needed = sources(study.derive, [*names, *filter(None, [study.describe.by])])
    listed = sources(study.derive, study.imputed)
    imputed = {*listed} - {*sources(study.derive, (x for x in names if x not in study.filled))}
    return frozenset(export_columns(study)).difference(needed) | imputed


def keeps_all_eligible(study: Study) -> bool:
    """Whether a table or a model can have eligible patients whom the main model leaves out."""
    return is_of_all_eligible(study) or bool(own_models(study))


def can_be_coded(study: Study, name: str) -> bool:
    """Whether the study itself can make gaps in a column: by codes for missing, or arithmetic."""
    return any(
        study.column(each).missing or (each in study.derive and study.derive[each].arithmetic)
        for each in behind(study.derive, [name])
    )


def date_columns(study: Study) -> set[str]:
    """The columns that criteria compare with dates."""
    criteria = (each for model in models_of(study).values() for each in model.include.items())
    return {name for name, criterion in criteria if criterion.is_dated}


def subgroup_columns(study: Study) -> list[str]:
    """Return the columns that only subgroups need, and that an analysed patient may lack."""
    main = required_columns(study)
    return [name for name in dict.fromkeys(_of_models(study)) if name not in main]


def arms(study: Study) -> tuple[str, ...]:
    """The levels by which [describe] splits its tables."""
    by = study.describe.by
    return (study.column(by).levels or ("0", "1")) if by else ()


def group_count(study: Study) -> int:
    """Return how many groups can have patients: the `arms`, and one for those without an arm."""
    by = study.describe.by
    return len(arms(study)) + (not by or by not in complete_columns(study))


def split_by(study: Study) -> str:
    """Return the words that say how the tables are split, as in " by aspirin"."""
    return f" by {study.describe.by}" if study.describe.by else ""

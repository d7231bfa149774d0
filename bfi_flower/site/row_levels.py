"""The levels of the columns that a release sums over a set of patients, for the site's ledger."""

from collections.abc import Callable

import numpy as np

from bfi_flower.methods.tables.patient_sets import PatientSet
from bfi_flower.models.by_patient import PATIENT, by_patient
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.derive import sources
from bfi_flower.study.sections import Column
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of
from bfi_flower.tables.cells import meaning
from bfi_flower.tables.rows import Rows

_GLANCE = 64  # so many rows show of most numbers that they have more than two values


def summed_levels(
    study: Study,
    rows: Rows,
    patients: PatientSet,
    chosen: Mask | slice,
    local_name: Callable[[str], str],
) -> dict[str, tuple[Array, float]]:
    """Return, for each level, its column in the `chosen` rows and the value that stands for it.

    A level is named by the site's own name for its column, or for a derived column's sources.
    """
    values, levels = rows.cohort.values if rows.cohort else rows.values, {}
    for name in _summed_columns(study, patients):
        x = values[name][chosen]
        if not (found := _level_values(study.column(name), x)):
            continue
        if PATIENT in values:  # a patient with several rows stands at a level once
            first = by_patient({PATIENT: values[PATIENT][chosen]}).within(x).first()
            x, every_row = np.full(len(x), np.nan), x
            x[first] = every_row[first]
        origin = " and ".join(sorted(map(local_name, sources(study.derive, [name]))))
        for level, value in found.items():
            label = level if isinstance(level, str) else f"{level:.12g}"
            levels[f"{origin} = {label}"] = x, value
    return levels


def _summed_columns(study: Study, patients: PatientSet) -> list[str]:
    if patients.column:
        return [patients.column]
    models = [models_of(study)[name].model for name in patients.models]
    if TOP in patients.models and (treated := propensity_model(study)):
        models.append(treated)
    names = [name for model in models for name in model.formula.columns]
    names += [table.column for table in patients.summed]
    return list(dict.fromkeys(names))


def _level_values(column: Column, x: Array) -> dict[str | float, float]:
    """A number with two values, such as an event, has levels too."""
    if column.levels:
        return {meaning(level): k for k, level in enumerate(column.levels)}
    if not len(x) or len(np.unique(x[:_GLANCE])) > 2:
        return {}
    ends = float(x.min()), float(x.max())
    return {each: each for each in ends} if np.isin(x, ends).all() else {}

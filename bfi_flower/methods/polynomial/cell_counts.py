"""Fits a generalised linear model exactly from a table of counts, if all covariates have levels.

Patients with the same levels have the same linear predictor, so the likelihood depends only on
each cell's events and its patients or exposure. These add up over sites. A number without levels,
center or scale is taken to be 0 or 1, and the table is of no use if any patient has another value.
"""

from math import prod
from typing import NamedTuple, Self

import numpy as np

from bfi_flower.families.inputs import Observations
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Likelihood
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

MOST_CELLS = 128


def cell_count(study: Study) -> int:
    """The number of cells of the study's table, or zero if it cannot be fitted from one."""
    model = study.model
    columns = [model.columns[name] for name in _covariates(study)]
    plain = all(factor.kind == "plain" for term in model.formula.terms for factor in term)
    if not (plain and model.family.adds_up_in_cells(bool(model.formula.offsets))):
        return 0
    if (study.own | study.random).any() or any(column.rescaled for column in columns):
        return 0
    return count if (count := prod(_shape(study))) <= MOST_CELLS else 0


def _covariates(study: Study) -> list[str]:
    """The columns of the terms, and so without an offset's."""
    return list(dict.fromkeys(f.column for term in study.model.formula.terms for f in term))


def _shape(study: Study) -> list[int]:
    model = study.model
    return [len(model.columns[name].levels or "01") for name in _covariates(study)]


class CellTable(NamedTuple):
    """Each array has an entry for each cell."""

    patients: Array
    with_event: Array  # the patients whose outcome is not zero
    events: Array  # the sum of the outcome
    exposure: Array  # the sum of exp(offset), or else the rows

    @classmethod
    def of_rows(cls, study: Study, values: Values) -> Self:
        model, count = study.model, cell_count(study)
        y, offset = model.response(values), model.design.offset(values)
        cell = np.zeros(len(y), dtype=np.intp)
        counted = np.full(len(y), not by_patient(values).repeats)
        for name, size in zip(_covariates(study), _shape(study), strict=True):
            counted &= np.isin(values[name], range(size))
            cell = cell * size + np.where(counted, values[name], 0).astype(np.intp)
        exposure = np.ones(len(y)) if offset is None else np.exp(np.minimum(offset, 40.0))
        weights = np.ones(len(y)), y > 0, y, exposure
        return cls(*(np.bincount(cell, each * counted, count).astype(float) for each in weights))

    def exposed(self, study: Study) -> Array:
        """The counts that an exact fit can give back, to which `min_cell` applies."""
        without_event = (
            [self.patients - self.with_event] if 0 in study.model.family.rare_outcomes else []
        )
        return np.concatenate([self.patients, self.with_event, *without_event])

    def likelihood(self, study: Study) -> Likelihood:
        """That of the patients in the table, but for a constant."""
        model, filled = study.model, self.exposure > 0
        levels = np.indices(_shape(study)).reshape(len(_shape(study)), len(filled))
        values = dict(zip(_covariates(study), levels[:, filled].astype(float), strict=True))
        X, exposure = model.design.matrix(values, int(filled.sum())), self.exposure[filled]
        return model.family.likelihood(Observations(X, self.events[filled] / exposure), exposure)

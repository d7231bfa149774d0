"""A plan's patients at one site: those analysed, with all the columns that the plan uses."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.model import Model
from bfi_flower.study.views import ROW_NUMBER, View


@dataclass(frozen=True)
class Cohort:
    """A subgroup's rows are among the analysed ones, so that it has a complement."""

    values: Mapping[str, Array]  # with gaps only in the columns of a table or a subgroup
    levels: Mapping[str, tuple[str, ...]]  # as the study declares them, which `values` count in
    members: Mapping[str, Mask]  # for each model, its rows
    ineligible: int

    def rows_in(self, view: View) -> Mask:
        own = self.members[view.models[0]]
        return own if view.other is None else own & (self.members[view.other] == view.inside)

    def values_for(self, model: Model, rows: Mask) -> dict[str, Array]:
        """In the model's coding, which has only the levels that are eligible for it."""
        values = {}
        for name, column in model.columns.items():
            if name == ROW_NUMBER:
                values[name] = np.arange(rows.sum(), dtype=float)
                continue
            values[name] = x = self.values[name] if rows.all() else self.values[name][rows]
            if column.levels and column.levels != self.levels[name]:
                place = {level: k for k, level in enumerate(column.levels)}
                recoded = np.array([place.get(level, np.nan) for level in self.levels[name]])
                values[name] = recoded[x.astype(np.intp)]
        return values

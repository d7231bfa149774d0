"""A plan's patients at one site: those in any of its sums, with all the columns that it uses."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bfi_flower.models.by_patient import PATIENT, ByPatient, by_patient
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.model import Model
from bfi_flower.study.sections import Column
from bfi_flower.study.views import ROW_NUMBER, View
from bfi_flower.tables.derived import Source


@dataclass(frozen=True)
class Cohort:
    """The rows of one site that a plan sums over, and the counts of those who were left out.

    They are the analysed rows, or all eligible ones if `keeps_all_eligible`. A subgroup's rows are
    always among the analysed ones, so the rows outside it are known too.
    """

    values: Mapping[str, Array]  # a model's columns have no gap in that model's rows
    levels: Mapping[str, tuple[str, ...]]  # as the study declares them, which `values` count in
    members: Mapping[str, Mask]  # for each model, its rows
    ineligible: int  # patients, as are the next two
    incomplete: int = 0  # the eligible who have no complete row
    gaps: Mapping[str, int] = field(default_factory=dict)  # those, by the column that they lack
    partly_dropped: int = 0  # the analysed patients who also have an incomplete row
    start: str | None = None  # the column that orders the rows of a patient who has several
    outcomes: frozenset[str] = frozenset()  # those of [describe], and the survival models' ends
    sources: Mapping[str, Source] = field(default_factory=dict)  # of the derived columns
    # By derived column, the gaps that the study made: in these rows, and among the incomplete.
    chosen: Mapping[str, Mask] = field(default_factory=dict)
    chosen_gaps: Mapping[str, int] = field(default_factory=dict)
    ingredients: Mapping[tuple[str, str], Array] = field(default_factory=dict)  # as in `Made`
    lacking: frozenset[str] = frozenset()  # the columns that the export does not have
    ids: np.ndarray | None = None  # as in `Rows`, but for these rows
    kept: Mask | None = None

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(next(iter(self.members.values())))

    def take(self, rows: Mask) -> "Cohort":
        """Return the cohort of some of these rows, for a table. It has no ids and no sources."""
        if rows.all():
            return self
        return replace(
            self,
            values={name: x[rows] for name, x in self.values.items()},
            members={name: x[rows] for name, x in self.members.items()},
            chosen={name: x[rows] for name, x in self.chosen.items()},
            sources={},
            ingredients={},
            ids=None,
            kept=None,
        )

    def coded(self, name: str, column: Column) -> Mask:
        """The gaps that may tell of a value: a code for missing, or undefined arithmetic."""
        if name in self.lacking:
            return np.zeros(self.size, dtype=bool)
        return self.chosen.get(name, np.isnan(self.values[name]) & bool(column.missing))

    def described(self, name: str) -> Array:
        """For each row, its patient's value as a table shows it.

        That is the value in the patient's earliest row. Of a stop time or an event it is the
        largest: when follow-up ended, and whether there was an event.
        """
        x, patients = self.values[name], by_patient(self.values)
        if not patients.repeats:
            return x
        if name in self.outcomes:
            return patients.to_rows(patients.largest(x))
        return patients.to_rows(x[patients.first(self.values.get(self.start or ""))])

    def rows_in(self, view: View) -> Mask:
        own = self.members[view.models[0]]
        return own if view.other is None else own & (self.members[view.other] == view.inside)

    def values_for(self, model: Model, rows: Mask) -> dict[str, Array]:
        """Return the model's columns for these rows.

        Levels are numbered as in that model, which has only the levels that are eligible for it.
        """
        values = {PATIENT: self.values[PATIENT][rows]} if PATIENT in self.values else {}
        for name, column in model.columns.items():
            if name == ROW_NUMBER:
                values[name] = ByPatient(int(rows.sum()), values.get(PATIENT)).index.astype(float)
                continue
            # A design that is only judged has the other models' events among its covariates.
            is_event = name in self.outcomes and ROW_NUMBER in model.columns
            x = self.described(name) if is_event else self.values[name]
            values[name] = x = x if rows.all() else x[rows]
            if column.levels and column.levels != self.levels[name]:
                place = {level: k for k, level in enumerate(column.levels)}
                recoded = np.array([place.get(level, np.nan) for level in self.levels[name]])
                values[name] = recoded[x.astype(np.intp)]
        return values

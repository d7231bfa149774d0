"""A site's table with its gaps filled: who can be completed, and the rows that come of it.

Derived columns are made once more after a source has been imputed. `derived.py` makes them from a
table's cells, and checks those; `Gaps` makes them from values, in arrays of any shape. It
reads no cell again, and so takes from `Made` all that does not follow an imputed column.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np

from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.derive import Derived, needed
from bfi_flower.study.imputation_views import IncompleteView
from bfi_flower.study.model import Model
from bfi_flower.study.plan import Criterion
from bfi_flower.study.plan_columns import can_be_coded, required_columns
from bfi_flower.study.views import TOP, View
from bfi_flower.tables.cohort import Cohort
from bfi_flower.tables.derived import Made, band, composite
from bfi_flower.tables.eligibility import ColumnReader
from bfi_flower.tables.never_recorded import never_recorded
from bfi_flower.tables.plan_rows import PlanTable
from bfi_flower.tables.rows import Rows


def imputations_of(name: str) -> str:
    """The key under which a model's values hold a column's m imputations, one in each column."""
    return f"\0the imputations of {name}"


@dataclass(frozen=True)
class CompletedCohort(Cohort):
    """Its `values` are as observed, for the tables and the ledger. A model gets them completed.

    Of the m + 1 completed tables the first is the one that is fitted. The others are the m
    imputations, each of which lies one short step from it.
    """

    # By column: a row for each row of the cohort, and a column for each completed table.
    completed: Mapping[str, Array] = field(default_factory=dict)
    added: Mapping[str, Mask] = field(default_factory=dict)  # by model, those new in this round
    stands_alone: bool = False  # the site has many patients, and never recorded a listed column
    is_held_back: bool = False  # the site's rules keep its incomplete patients out
    is_frozen: bool = False  # they keep some column the same in all imputations

    def take(self, rows: Mask) -> Cohort:
        completed = {name: x[rows] for name, x in self.completed.items()}
        added = {name: x[rows] for name, x in self.added.items()}
        return replace(cast(Self, super().take(rows)), completed=completed, added=added)

    def rows_in(self, view: View) -> Mask:
        if isinstance(view, IncompleteView):
            return super().rows_in(view.whole) & self.added[view.models[0]]
        return super().rows_in(view)

    def values_for(self, model: Model, rows: Mask) -> dict[str, Array]:
        values = super().values_for(model, rows)
        for name in self.completed.keys() & model.columns.keys():
            tables = self.completed[name][rows]
            values[name], values[imputations_of(name)] = tables[:, 0].copy(), tables[:, 1:]
        return values


def of_incomplete(rows: Rows) -> Rows:
    """The second round's rows, with only those patients in each model whom that round adds."""
    cohort = rows.cohort
    assert isinstance(cohort, CompletedCohort)
    members = {name: x & cohort.added[name] for name, x in cohort.members.items()}
    return replace(rows, cohort=replace(cohort, members=members))


class Gaps:
    """The eligible patients of one table who lack only what [impute] can fill."""

    def __init__(self, rows: Rows) -> None:
        """`rows` are those of the site's first answer."""
        assert isinstance(rows.table, PlanTable) and rows.table.study.impute and rows.cohort
        self._table, self._first, self.study = rows.table, rows.cohort, rows.table.study
        self.listed, self._tables = rows.table.study.impute.columns, rows.table.study.impute.m + 1
        self.columns = [name for name in self.study.filled if name in self._table.values]
        following = {x: self.study.derive[x] for x in self.study.filled if x not in self.listed}
        self._derived, self._reader = needed(following, self.columns), ColumnReader(self.study)
        self.chosen = self._fillable()
        self.count, self._made = int(self.chosen.sum()), self._table.made.take(self.chosen)

    def _fillable(self) -> Mask:
        """A derived column that is undefined, or that lacks another source too, stays a gap."""
        table = self._table
        gaps = {name: np.isnan(x) for name, x in table.values.items()}
        lacks = {name: np.isnan(x) for name, x in self._remade(table.made, table.values).items()}
        # By column, whose gap an imputed value would close.
        waits = defaultdict(
            lambda: np.zeros_like(table.fails[TOP]), {x: gaps[x] for x in self.listed}
        )
        for name, each in self._derived.items():
            some = np.any([waits[x] for x in each.inputs], axis=0)
            rest = np.any([lacks[x] & ~waits[x] for x in each.inputs], axis=0)
            waits[name] = lacks[name] & some & ~rest
        stays = np.any([gaps[x] & ~waits[x] for x in required_columns(self.study)], axis=0)
        return np.asarray(
            np.any([gaps[x] for x in self.listed], axis=0) & ~stays & ~table.fails[TOP]
        )

    def emptied(self) -> set[str]:
        """The further models that have complete patients here, and had no rows in the answer."""
        read = self._table.rows().cohort
        assert read
        return {k for k, x in self._first.members.items() if read.members[k].any() and not x.any()}

    def observed(self, name: str) -> Array:
        """The values that the site's eligible patients have in this column."""
        x = self._table.values[name]
        return x[~np.isnan(x)]

    def complete(self, model: Model) -> dict[str, Array]:
        """The columns of one of the imputation models, in the rows that it was fitted to."""
        return self._first.values_for(model, self._first.members[TOP])

    def values(self) -> dict[str, Array]:
        """The columns of these patients, gaps and all, with a row for each completed table."""
        chosen = {name: x[self.chosen] for name, x in self._table.values.items()}
        return {name: np.tile(x, (self._tables, 1)) for name, x in chosen.items()}

    def remake(self, values: dict[str, Array]) -> None:
        """Work out the derived columns of `values` again, from the imputed ones."""
        remade = self._remade(self._made, values)
        for name in self._derived.keys() & self.columns:
            was_known = ~np.isnan(self._table.values[name][self.chosen])
            values[name] = np.where(was_known, values[name], remade[name])

    def _remade(self, made: Made, values: Mapping[str, Array]) -> dict[str, Array]:
        """Return the derived columns and their sources, with the listed ones as in `values`."""
        known = {name: x.values for name, x in made.sources.items()}
        known |= {name: x for (name, source), x in made.ingredients.items() if not source}
        known |= {name: values[name] for name in self.listed}
        for name, each in self._derived.items():
            if tree := each.arithmetic:
                known[name] = tree.result(lambda node: known[node.column] if node.column else None)
                continue
            levels = each.made_levels or ("0", "1")  # [columns] can put them in another order
            order = np.array(
                [*map((self.study.column(name).levels or levels).index, levels), np.nan]
            )
            level = self._level(name, each, made, known)
            known[name] = order[np.nan_to_num(level, nan=-1).astype(np.intp)]
        return known

    def _level(self, name: str, derived: Derived, made: Made, known: Mapping[str, Array]) -> Array:
        """Return the position of each row's band or merged level, or a composite's 0 or 1."""

        def meets(source: str, criterion: Criterion) -> Mask:
            if source not in self.study.filled:
                return made.ingredients[name, source] == 1
            reader = self._reader.for_criterion(source, criterion)
            return reader.meets(source, criterion, known[source])

        if not (source := derived.source):
            criteria = derived.criteria.items()
            return composite(derived, [(meets(x, c), np.isnan(known[x])) for x, c in criteria])
        if derived.cuts:
            return band(derived, known[source])
        merged = [meets(source, Criterion(levels=codes)) for _, codes in derived.levels]
        return np.select(merged, list(range(len(merged))), np.nan)

    def completed(self, values: Mapping[str, Array] | None, is_frozen: bool = False) -> Rows:
        """The rows of the second round. With None for the filled `values`, those of the first."""
        table, study = self._table, self.study
        tables = {name: np.tile(table.values[name], (self._tables, 1)) for name in self.columns}
        for name in tables.keys() & (values or {}).keys():
            tables[name][:, self.chosen] = (values or {})[name]
        before = table.rows().cohort
        rows = replace(table, values=table.values | {k: x[0] for k, x in tables.items()}).rows()
        assert before and rows.cohort and rows.cohort.kept is not None and before.kept is not None
        now, then = np.flatnonzero(rows.cohort.kept), np.flatnonzero(before.kept)
        observed = {name: table.values[name][now] for name in self.columns}
        is_large = self.count >= study.trustee.rules.min_rows

        def is_true_gap(name: str) -> bool:
            """A study could otherwise choose a site, by calling its values missing."""
            return name in table.lacking or not can_be_coded(study, name)

        cohort = CompletedCohort(
            **vars(replace(rows.cohort, values={**rows.cohort.values, **observed})),
            completed={name: x.T[now] for name, x in tables.items()},
            added={name: ~np.isin(now, then[x]) for name, x in before.members.items()},
            stands_alone=is_large and any(map(is_true_gap, never_recorded(study, table.values))),
            is_held_back=not values and self.count > 0,
            is_frozen=is_frozen,
        )
        of_main = cohort.values_for(study.model, cohort.members[TOP])
        return replace(rows, values=of_main, cohort=cohort, table=None)

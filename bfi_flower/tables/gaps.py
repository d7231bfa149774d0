"""A site's table with its gaps filled: who can be completed, and the rows that come of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.derive import Derived, needed
from bfi_flower.study.imputation_views import IncompleteView
from bfi_flower.study.model import Model
from bfi_flower.study.plan_columns import required_columns
from bfi_flower.study.views import TOP, View
from bfi_flower.tables.cohort import Cohort
from bfi_flower.tables.derived import Source
from bfi_flower.tables.eligibility import ColumnReader, at_least
from bfi_flower.tables.never_recorded import never_recorded
from bfi_flower.tables.plan_rows import PlanTable
from bfi_flower.tables.rows import Rows

_ROW = "\0the row of the table"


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
    added: Mapping[str, Mask] = field(
        default_factory=dict
    )  # by model, those not in the first round
    stands_alone: bool = False  # the site has many patients, and never recorded a listed column
    is_held_back: bool = False  # the site's rules keep its incomplete patients out
    is_frozen: bool = False  # they keep some column the same in all imputations

    def take(self, rows: Mask) -> Cohort:
        completed = {name: x[rows] for name, x in self.completed.items()}
        added = {name: x[rows] for name, x in self.added.items()}
        return CompletedCohort(
            **vars(super().take(rows)) | {"completed": completed, "added": added}
        )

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
        assert isinstance(rows.table, PlanTable) and rows.table.study.impute
        self._table = table = rows.table
        self.study, self.listed = table.study, rows.table.study.impute.columns
        self.columns = [name for name in self.study.filled if name in table.values]
        given = {k: x for k, x in self.study.derive.items() if k not in self.listed}
        self._derived = needed(given, self.columns)
        self._reader = ColumnReader(self.study)
        self.chosen = self._fillable()
        self.count = int(self.chosen.sum())
        self._first = rows.cohort

    @property
    def emptied(self) -> set[str]:
        """The further models that had patients here, and yet had no rows in the first round."""
        read = self._table.rows().cohort
        assert read and self._first
        return {k for k, x in self._first.members.items() if read.members[k].any() and not x.any()}

    def _fillable(self) -> Mask:
        """A derived column that is undefined, or lacks another source, stays a gap."""
        table = self._table
        gaps = {name: np.isnan(x) for name, x in table.values.items()}
        lacks = {name: np.isnan(x.values) for name, x in self._sources().items()}
        waits = {name: gaps[name] for name in self.listed}  # for an imputed value, and no other
        for name, each in self._derived.items():
            some = np.any(
                [waits.get(x, np.zeros_like(gaps[self.listed[0]])) for x in each.inputs], 0
            )
            rest = np.any([lacks[x] & ~waits.get(x, np.False_) for x in each.inputs], axis=0)
            waits[name] = lacks[name] & some & ~rest
        others = [gaps[x] & ~waits.get(x, np.False_) for x in required_columns(self.study)]
        some = np.any([gaps[name] for name in self.listed], axis=0)
        return some & ~np.any(others, axis=0) & ~table.fails[TOP]

    def observed(self, name: str) -> Array:
        """The values that the site's eligible patients have in this column."""
        x = self._table.values[name]
        return x[~np.isnan(x)]

    def complete(self, model: Model) -> dict[str, Array]:
        """The columns of one of the imputation models, in the rows that it was fitted to."""
        assert self._first
        return self._first.values_for(model, self._first.members[TOP])

    def values(self, times: int) -> dict[str, Array]:
        """The columns of these patients, gaps and all, each as `times` equal rows."""
        return {k: np.tile(x[self.chosen], (times, 1)) for k, x in self._table.values.items()}

    def remake(self, values: dict[str, Array]) -> None:
        """Work out the derived columns of `values` again, from the imputed ones."""
        if not self._derived:
            return
        known = {k: x.take(self.chosen) for k, x in self._table.made.sources.items()}
        for name, made in self._made(known, values).items():
            if name in self.columns and name not in self.listed:
                was_known = ~np.isnan(self._table.values[name][self.chosen])
                values[name] = np.where(was_known, values[name], made.values)

    def _sources(self) -> dict[str, Source]:
        return self._made(dict(self._table.made.sources), self._table.values)

    def _made(self, known: dict[str, Source], values: Mapping[str, Array]) -> dict[str, Source]:
        known |= {name: Source(values[name], self._levels(name)) for name in self.listed}
        for name, each in self._derived.items():
            known[name] = Source(self._derive(name, each, known), self._levels(name))
        return known

    def _derive(self, name: str, derived: Derived, known: Mapping[str, Source]) -> Array:
        """As `tables/derived.py` makes it from cells, but from values that have been read."""
        if tree := derived.arithmetic:
            return tree.result(lambda node: known[node.column].values if node.column else None)
        inputs = [known[source] for source in derived.inputs]
        gaps = [np.isnan(each.values) for each in inputs]
        if derived.criteria:
            settled, open_ = np.False_, np.False_
            for (source, criterion), x, gap in zip(
                derived.criteria.items(), inputs, gaps, strict=True
            ):
                if x.levels:
                    meets = np.isin(
                        x.values, np.flatnonzero(np.isin(x.levels, criterion.levels or ()))
                    )
                else:
                    meets = self._reader.for_criterion(source, criterion).meets(
                        source, criterion, x.values
                    )
                settled, open_ = settled | ((meets == bool(derived.any)) & ~gap), open_ | gap
            place, gap, made = settled == bool(derived.any), open_ & ~settled, ("0", "1")
        else:
            (x,), (gap,), made = inputs, gaps, derived.made_levels or ()
            place = sum(at_least(x.values, cut) for cut in derived.cuts)
            for k, (_, codes) in enumerate(derived.levels):
                place = place + k * np.isin(x.values, np.flatnonzero(np.isin(x.levels, codes)))
        order = np.array([(self._levels(name) or made).index(level) for level in made], dtype=float)
        return np.where(gap, np.nan, order[np.asarray(place, dtype=np.intp)])

    def _levels(self, name: str) -> tuple[str, ...]:
        column = self.study.columns.get(name)
        return (column and column.levels) or ()

    def completed(self, values: Mapping[str, Array] | None, is_frozen: bool = False) -> Rows:
        """The rows of the second round. With None for the filled `values`, those of the first."""
        table, study = self._table, self.study
        assert study.impute
        is_blank = np.all([np.isnan(x) for x in table.values.values()], axis=0)
        numbered = table.values | {_ROW: np.where(is_blank, np.nan, np.arange(len(is_blank)))}
        tables = {x: np.tile(table.values[x], (study.impute.m + 1, 1)) for x in self.columns}
        for name in self.columns if values else ():
            tables[name][:, self.chosen] = (values or {})[name]
        before = replace(table, values=numbered).rows().cohort
        rows = replace(table, values=numbered | {k: x[0] for k, x in tables.items()}).rows()
        assert before and rows.cohort
        now, then = (np.nan_to_num(x.values[_ROW]).astype(np.intp) for x in (rows.cohort, before))
        observed = rows.cohort.values | {name: table.values[name][now] for name in self.columns}
        cohort = CompletedCohort(
            **vars(rows.cohort) | {"values": {k: x for k, x in observed.items() if k != _ROW}},
            completed={name: x.T[now] for name, x in tables.items()},
            added={name: ~np.isin(now, then[x]) for name, x in before.members.items()},
            stands_alone=bool(never_recorded(study, table.values))
            and self.count >= study.trustee.rules.min_rows,
            is_held_back=not values and self.count > 0,
            is_frozen=is_frozen,
        )
        values = cohort.values_for(study.model, cohort.members[TOP])
        return replace(rows, values=values, cohort=cohort, table=None)

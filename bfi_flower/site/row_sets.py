"""The sets of rows that a release sums over, in the form in which the ledger keeps them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from bfi_flower.crypto.keys import SiteKey
from bfi_flower.disclosure.fingerprint import Fingerprint, Labelled, Readable, number_for
from bfi_flower.disclosure.levels import Levels
from bfi_flower.disclosure.patients import HashedIds, hash_ids, hash_places
from bfi_flower.disclosure.recut import Traced, Values, source_values
from bfi_flower.methods.tables.patient_sets import PatientSet, patient_sets
from bfi_flower.models.by_patient import PATIENT, by_patient
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.derive import needed, sources
from bfi_flower.study.plan_columns import arms, required_columns
from bfi_flower.study.sections import Column
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of
from bfi_flower.tables.cells import meaning
from bfi_flower.tables.derived import Source
from bfi_flower.tables.eligibility import open_levels
from bfi_flower.tables.plan_rows import cohort_rows
from bfi_flower.tables.rows import Rows
from bfi_flower.text import fold

_GLANCE = 64  # so many rows show of most numbers that they have more than two values


@dataclass
class RowSets:
    """Under the site's own column names, and whatever the order of the study's levels.

    A derived column stands here as its sources, so that no new name or cut disguises the patients.
    """

    study: Study
    rows: Rows
    key: SiteKey
    id_column: str | None
    rename: Mapping[str, str]
    min_cell: int = 1

    def __post_init__(self) -> None:
        self.rows = cohort_rows(self.rows)

    @cached_property
    def ids(self) -> HashedIds | None:
        """Keyed by the site's first key, so that they stay comparable when it has new keys."""
        if self.rows.ids is None or self.id_column is None:
            return None
        return hash_ids(self.rows.ids, self._local_name(self.id_column), self.key.first)

    @cached_property
    def fingerprints(self) -> dict[PatientSet, Fingerprint]:
        """A column of Table 1 that has no gap here makes no further set within a group."""
        cohort = self.rows.cohort
        return {
            each: self.fingerprint(each)
            for each in patient_sets(self.study)
            if each.group is None
            or each.column is None
            or (cohort and np.isnan(cohort.described(each.column)).any())
        }

    def fingerprint(self, patients: PatientSet) -> Fingerprint:
        study, cohort = self.study, self.rows.cohort
        if cohort is None:
            values = {n: x for n, x in self.rows.values.items() if n != PATIENT}
            return self._of(values, {}, self.ids, self._at_levels(patients, slice(None)))
        own = required_columns(study, patients.models[0]) if patients.is_subgroup else []
        names = [*required_columns(study, TOP), *own, *filter(None, [patients.column])]
        numbered_here = open_levels(study)  # their numbers differ from one export to the next
        chosen = patients.members(study, self.rows)
        values = {name: cohort.values[name][chosen] for name in names if name not in numbered_here}
        behind = sources(study.derive, study.derive.keys() & names)
        read = {name: cohort.sources[name].take(chosen) for name in sorted(behind)}
        ids = self.ids.take(chosen) if self.ids else None
        return self._of(values, read, ids, self._at_levels(patients, chosen))

    def criteria(self, patients: PatientSet) -> list[str]:
        """Return what chooses these patients, in the same words for a subgroup and for a group."""
        study = self.study
        include = dict(models_of(study)[patients.models[0] if patients.models else TOP].include)
        found = {name: each.describe(name) for name, each in include.items()}
        if patients.group is not None and (by := study.describe.by):
            found[by] = f"{by} is {[*arms(study), 'missing'][patients.group]}"
        made = (f"{name}: {study.derive[name]!r}" for name in needed(study.derive, found))
        return sorted([*found.values(), *made])

    def unguarded(self, patients: PatientSet) -> list[str]:
        local = {fold(name): self._local_name(name) for name in self.rename}
        return sorted(local.get(x, x) for x in patients.unguarded_columns(self.study))

    def _at_levels(self, patients: PatientSet, chosen: Mask | slice) -> Levels | None:
        """Sketch the levels of the columns that are summed over these patients."""
        if self.min_cell == 1 or not self.rows.n:
            return None
        levels = self._summed_levels(patients, chosen)
        keys = self.ids or hash_places(self.rows.in_export, self.key.first)
        return Levels.of(keys.take(chosen), levels, self.min_cell)

    def _summed_levels(
        self, patients: PatientSet, chosen: Mask | slice
    ) -> dict[str, tuple[Array, float]]:
        """Return, for each level, its column in the `chosen` rows and the value that stands for it.

        A level is named by the site's own name for its column, or for a derived column's sources.
        """
        study, rows = self.study, self.rows
        values, levels = rows.cohort.values if rows.cohort else rows.values, {}
        for name in _summed_columns(study, patients):
            x = values[name][chosen]
            if not (found := _level_values(study.column(name), x)):
                continue
            if PATIENT in values:  # a patient with several rows stands at a level once
                first = by_patient({PATIENT: values[PATIENT][chosen]}).within(x).first()
                x, every_row = np.full(len(x), np.nan), x
                x[first] = every_row[first]
            origin = " and ".join(sorted(map(self._local_name, sources(study.derive, [name]))))
            for level, value in found.items():
                label = level if isinstance(level, str) else f"{level:.12g}"
                levels[f"{origin} = {label}"] = x, value
        return levels

    def _of(
        self,
        columns: Mapping[str, Array],
        read: Mapping[str, Source],
        ids: HashedIds | None,
        levels: Levels | None,
    ) -> Fingerprint:
        """`read` holds the sources of the derived ones among the columns."""
        plain = {
            name: Source(x, self._levels(name))
            for name, x in columns.items()
            if name not in self.study.derive or not read
        }
        values: dict[str, Readable] = {}
        for name, source in (plain | {n: x for n, x in read.items() if n not in plain}).items():
            local = self._local_name(name)
            values[name if local in values else local] = _readable(source)
        return Fingerprint.of(values, ids, self._traced(columns, read, ids), levels)

    def _traced(
        self, columns: Mapping[str, Array], read: Mapping[str, Source], ids: HashedIds | None
    ) -> Traced:
        """A column that only decides eligibility is in no sum, so it needs no trace."""
        study, plain, derived = self.study, {}, {}
        summed = {name for each in models_of(study).values() for name in each.model.columns}
        summed.update(study.describe.described, filter(None, [study.describe.by]))
        summed.update(treated.columns if (treated := propensity_model(study)) else ())
        for name in sorted(summed & columns.keys()):
            column = Values(columns[name], len(self._levels(name)))
            if made := study.derive.get(name):
                origin = frozenset(map(self._local_name, sources(study.derive, [name])))
                derived[name] = column._replace(sources=origin, is_band=bool(made.cuts))
            else:
                plain[self._local_name(name)] = column
        derived |= self._crossed(columns, derived)
        as_read = {}
        for name, source in read.items():
            x = _readable(source)
            as_read[self._local_name(name)] = (
                source_values(x.positions, x.numbers) if isinstance(x, Labelled) else Values(x)
            )
        n, first = len(next(iter(columns.values()))), self.key.first
        keys = {ids.scheme: lambda: ids.of_rows} if ids else {}
        keys[hash_places(np.arange(0), first).scheme] = lambda: (
            hash_places(np.arange(n), first).of_rows
        )
        return Traced(keys, plain, derived, as_read)

    def _crossed(
        self, columns: Mapping[str, Array], derived: dict[str, Values]
    ) -> dict[str, Values]:
        """An interaction sums over each cell of its columns, so a moved cut must show there too."""
        models, found = models_of(self.study).values(), {}
        for term in (term for each in models for term in each.model.formula.crossed):
            names = sorted(factor.column for factor in term)
            sizes = [len(self._levels(name)) if name in columns else 0 for name in names]
            made = [derived[name] for name in names if name in derived]
            if len(names) > 1 and all(sizes) and made:
                cell = np.ravel_multi_index([columns[x].astype(np.intp) for x in names], sizes)
                origin = frozenset().union(*(each.sources for each in made))
                is_band = all(each.is_band or each.levels == 2 for each in made)
                found[" by ".join(names)] = Values(cell.astype(float), prod(sizes), origin, is_band)
        return found

    def _levels(self, name: str) -> tuple[str, ...]:
        return self.study.column(name).levels or ()

    def _local_name(self, name: str) -> str:
        return fold(self.rename.get(name, name))


def _readable(column: Source) -> Readable:
    """A source can have gaps where a composite is settled without it. They are a last level."""
    if not column.levels:
        return column.values
    codes = [number_for(m) if isinstance(m, str) else m for m in map(meaning, column.levels)]
    if not np.isnan(column.values).any():
        return Labelled(column.values, np.array(codes))
    return Labelled(np.nan_to_num(column.values, nan=len(codes)), np.array([*codes, np.nan]))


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

"""The sets of rows that a release sums over, in the form in which the ledger keeps them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bfi_flower.crypto.keys import SiteKey
from bfi_flower.disclosure.fingerprint import Fingerprint, Labelled, Readable, number_for
from bfi_flower.disclosure.patients import HashedIds, hash_ids
from bfi_flower.methods.tables.patient_sets import PatientSet, patient_sets
from bfi_flower.models.by_patient import PATIENT
from bfi_flower.models.linalg import Array
from bfi_flower.study.plan_columns import required_columns
from bfi_flower.study.sections import Column
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.tables.cells import meaning
from bfi_flower.tables.eligibility import open_levels
from bfi_flower.tables.rows import Rows
from bfi_flower.text import fold


@dataclass
class RowSets:
    """Under the site's own column names, and whatever the order of the study's levels."""

    study: Study
    rows: Rows
    key: SiteKey
    id_column: str | None
    rename: Mapping[str, str]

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
            return self._of({n: x for n, x in self.rows.values.items() if n != PATIENT}, self.ids)
        own = required_columns(study, patients.models[0]) if patients.is_subgroup else []
        names = [*required_columns(study, TOP), *own, *filter(None, [patients.column])]
        numbered_here = open_levels(study)  # their numbers differ from one export to the next
        chosen = patients.members(study, self.rows)
        values = {name: cohort.values[name][chosen] for name in names if name not in numbered_here}
        return self._of(values, self.ids.take(chosen) if self.ids else None)

    def _of(self, columns: Mapping[str, Array], ids: HashedIds | None) -> Fingerprint:
        values: dict[str, Readable] = {}
        for name, column in columns.items():
            x: Readable = column
            if levels := self.study.columns.get(name, Column()).levels:
                codes = [number_for(m) if isinstance(m, str) else m for m in map(meaning, levels)]
                x = Labelled(column, np.array(codes))
            local = self._local_name(name)
            values[name if local in values else local] = x
        return Fingerprint.of(values, ids)

    def _local_name(self, name: str) -> str:
        return fold(self.rename.get(name, name))

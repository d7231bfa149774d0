"""The numbers by which the rules judge the ingredients of derived columns.

They add up over sites, and never reach the coordinator. A site's leverage is at least the pool's,
but tells nothing where a site is small. So the patients are also dealt at random into three parts,
and the products of the steps are summed in each. A combination of steps that rests on one or two
patients, at whichever sites, is next to nothing in one of the parts.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from bfi_flower.methods.tables.columns import group_of
from bfi_flower.methods.tables.rivals import patients_in
from bfi_flower.models.by_patient import PATIENT, ByPatient
from bfi_flower.models.linalg import Array
from bfi_flower.models.triangles import triangle
from bfi_flower.payload.blocks import PLAN, Key
from bfi_flower.payload.fields import FIT, Field, Numbers
from bfi_flower.study.ingredients import Ingredients, ingredients_of
from bfi_flower.study.plan_columns import group_count
from bfi_flower.study.plan_tables import Table
from bfi_flower.study.study import Study
from bfi_flower.tables.cohort import Cohort

PARTS = 3
_LARGEST = 1e12  # of a step, so that its products fit the masks
_ROUNDING = 1e-9  # a combination this much weaker than the strongest is taken for zero


@dataclass(frozen=True)
class IngredientSums:
    """For one model or table. `part` is the model's name, or the table."""

    study: Study
    part: str | Table
    ingredients: Ingredients

    @property
    def groups(self) -> int:
        return group_count(self.study) if isinstance(self.part, Table) else 1

    @property
    def stages(self) -> list[tuple[Field, ...]]:
        """The counts, and then the sums, which a trustee unmasks only for patients enough."""
        cells, size = len(self.ingredients.cells), len(self.ingredients.steps) + 1
        meaning = "patients and sites by the criteria and bands behind derived columns"
        counts = partial(Field, meaning=meaning, gate=True, whole=True)
        stages: list[tuple[Field, ...]] = [
            (
                counts("patients", width=self.groups),
                counts("cells", width=self.groups * cells),
                counts("sites", width=cells),
            )
        ]
        if self.ingredients.steps:
            meaning = "sums of products of the steps of arithmetic, in three random parts"
            sums = partial(Field, meaning=meaning, gate=True)
            products = sums("products", width=self.groups * PARTS * size * (size + 1) // 2)
            isolation = sums("isolation", width=len(self.ingredients.spans) * (1 + self.groups))
            stages.append((products, isolation, sums("too large")))
        return stages

    def of(self, cohort: Cohort) -> Numbers:
        if isinstance(self.part, Table):
            rows = patients_in(self.study, cohort, self.part.patients)
            group = group_of(self.study, cohort)[rows]
        else:
            rows = cohort.members[self.part]
            group = np.zeros(rows.sum())
        made = {key: x[rows] for key, x in cohort.ingredients.items()}
        labels = cohort.values[PATIENT][rows] if PATIENT in cohort.values else None
        patients = ByPatient(len(group), labels)
        in_group = group[patients.first()] == np.arange(self.groups)[:, None]
        sets = [patients.any(made[x.column, x.source] == x.value) for x in self.ingredients.cells]
        cells = in_group @ np.array(sets, dtype=float).reshape(len(sets), patients.n).T
        numbers = {"patients": in_group.sum(axis=1), "cells": cells, "sites": cells.any(axis=0)}
        if self.ingredients.steps:
            Z = patients.means(self._steps(made))
            numbers["too large"] = np.array([(np.abs(Z) > _LARGEST).any()])
            Z = Z.clip(-_LARGEST, _LARGEST)
            by_group = [Z[members] for members in in_group]
            numbers["products"] = np.array([_products(each) for each in by_group])
            numbers["isolation"] = np.array(
                [
                    [_isolation(each[:, span]) for each in (Z, *by_group)]
                    for span in self.ingredients.spans
                ]
            )
        return numbers

    def _steps(self, made: Mapping[tuple[str, str], Array]) -> Array:
        """A constant, and each step. A gap in another column must not excuse a patient."""
        found = []
        for step in self.ingredients.steps:
            x = step.result(lambda node: made[node.column, ""] if node.column else None)
            known = x[~np.isnan(x)]
            found.append(np.where(np.isnan(x), known.mean() if len(known) else 0.0, x))
        return np.column_stack([np.ones(len(x)), *found])


def ingredient_sums(study: Study) -> dict[Key, IngredientSums]:
    """By the block that they guard."""
    return {
        (PLAN, part.block) if isinstance(part, Table) else (part, FIT): IngredientSums(
            study, part, each
        )
        for part, each in ingredients_of(study).items()
    }


def _products(Z: Array) -> list[Array]:
    """The deal follows from the rows, so the same rows always get the same verdict."""
    rng = np.random.default_rng(zlib.crc32(Z.astype(np.float32).tobytes()))
    part = (rng.permutation(len(Z)) + rng.integers(PARTS)) % PARTS
    return [triangle(Z[part == k].T @ Z[part == k]) for k in range(PARTS)]


def _isolation(Z: Array) -> float:
    """Return 1 / (1 - h) for the largest leverage h; or the root of that for a pair, if larger."""
    if not len(Z):
        return 0.0
    Z = np.column_stack([Z[:, 0], Z[:, 1:] - Z[0, 1:]])
    U, strengths, _ = np.linalg.svd(Z / np.abs(Z).max(axis=0).clip(1e-290), full_matrices=False)
    U = U[:, strengths > _ROUNDING * strengths[0]]
    h = (U * U).sum(axis=1)
    high = np.flatnonzero(h > 0.4)  # one of a pair that stands out has about 0.5 or more
    shared = U[high] @ U.T
    shared[np.arange(len(high)), high] = 0
    pairs = (h[high, None] + h) / 2 + np.hypot((h[high, None] - h) / 2, shared)
    rest = min(1 - h.max(), np.sqrt(max(1 - pairs.max(initial=0), 0)))
    return float(1 / max(rest, 1e-15))

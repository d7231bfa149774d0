"""The sketches by which a trustee compares the patients of two studies, and learns no id.

A site turns each patient into a secret number h modulo a prime. The sketch of a set of patients is
the power sums Σ h^k, for k from 0. Sketches add up over sites, and subtract between studies. If
two sets differ by fewer than m patients, 2m power sums show by which; if by more, they show only
that.

The same serves for sites. Each has a secret number x, and adds (Σ h) x^k for each set. So the
difference of two sets shows whether it comes from only one or two sites.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bfi_flower.methods.tables.patient_sets import PatientSet, patient_sets
from bfi_flower.models.linalg import Index
from bfi_flower.models.power_sums import recurrence, roots
from bfi_flower.payload.blocks import PLAN, Key
from bfi_flower.payload.fields import FIT, Field
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.derive import sources
from bfi_flower.study.once import once_per_study
from bfi_flower.study.plan_columns import plan_columns
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of, spoken
from bfi_flower.text import fold

PRIME = 2**20 - 3
SKETCHES = "sketches"
SITE_SUMS = 2 * MIN_MASKED_SITES
UNWEIGHTED = "unweighted"
AND = "\n"  # between the sources of a derived column; `fold` leaves it in no name
# Some columns, each with the positions of the levels that count, or with a 0 or a 1.
Cell = tuple[tuple[str, tuple[int, ...]], ...]


@dataclass(frozen=True)
class Sketched:
    """A set of patients with a sketch: a whole `PatientSet`, or those in it in one cell."""

    name: str
    within: PatientSet
    fewest: int  # another set must differ from it by none, or by so many
    models: tuple[str, ...]  # it is released with any of these models
    tables: tuple[str, ...]  # or of these tables
    kind: str = UNWEIGHTED  # sums of different kinds cannot be subtracted
    cell: Cell = ()
    if_adding: bool = False  # only at the sites that add to its model's fit

    @property
    def size(self) -> int:
        """The patients' power sums, and after them the sites' unless it is a cell."""
        return 2 * self.fewest + (0 if self.cell else SITE_SUMS)


def blocks_over(patients: PatientSet | Sketched) -> set[Key]:
    """Return the blocks that sum over these patients."""
    return {*((name, FIT) for name in patients.models), *((PLAN, x) for x in patients.tables)}


@once_per_study
def sketch_streams(study: Study) -> dict[str, list[Sketched]]:
    """The sketches, in parts that a trustee unmasks one by one: all sets, then each set's cells."""
    rules, streams = study.trustee.rules, {SKETCHES: list[Sketched]()}
    for each in patient_sets(study):
        whole = Sketched(each.name or spoken(TOP), each, rules.min_rows, each.models, each.tables)
        streams[SKETCHES] += [whole, *_of_adding_sites(study, whole)]
        base = replace(whole, fewest=rules.min_cell, models=(), tables=())
        if rules.min_cell > 1 and (cells := list(_cells(study, base))):
            streams[f"{SKETCHES} within {whole.name}"] = cells
    return streams


def sketch_fields(study: Study) -> Iterator[Field]:
    """The first ends with one more sketch, of the sites that have any patient."""
    meaning = "sketches of who is in each set of patients, which show no id"
    for name, stream in sketch_streams(study).items():
        width = sum(each.size for each in stream) + SITE_SUMS * (name == SKETCHES)
        yield Field(name, meaning, width=width, gate=True, whole=True)


def in_field(hashes: np.ndarray) -> Index:
    """Return a number modulo the prime for each hash. None is zero, which would leave no trace."""
    return (hashes % np.uint64(PRIME - 1)).astype(np.int64) + 1


def power_sums(numbers: Index, count: int) -> Index:
    """Σ h^k modulo the prime, for k from 0 to `count` - 1.

    >>> power_sums(np.array([2, 3]), 4).tolist()
    [2, 5, 13, 35]
    """
    sums, powers = np.zeros(count, dtype=np.int64), np.ones(len(numbers), dtype=np.int64)
    for k in range(count):
        sums[k] = powers.sum() % PRIME
        powers *= numbers
        powers %= PRIME
    return sums


def few_numbers(difference: Index) -> frozenset[int] | None:
    """The numbers behind a difference of 2m power sums, or None if there are m or more.

    Two sums are to spare, so many numbers pass for few with a chance of about 1e-12.

    >>> sorted(few_numbers(np.array([0, -1, -5, -19, -65, -211])))
    [2, 3]
    """
    sums = (difference % PRIME).tolist()
    return roots(recurrence(sums, PRIME, most=len(sums) // 2 - 1), PRIME)


def _of_adding_sites(study: Study, whole: Sketched) -> Iterator[Sketched]:
    """A Cox site without events adds nothing, nor does a site that its own terms fit."""
    for name in whole.models:
        each = models_of(study)[name]
        cause = f" = {fold(each.survival.cause or '')}" if each.model.causes else ""
        if each.model.family.least_events or each.own.any():
            yield replace(
                whole,
                name=f"the patients who add to {spoken(name)}",
                models=(name,),
                tables=(),
                kind=f"{each.family} fit of {origin(study, each.model.outcome)}{cause}",
                if_adding=True,
            )


def _cells(study: Study, base: Sketched) -> Iterator[Sketched]:
    """The counts that `min_cell` guards. Noise hides a model's levels, but never a count."""
    columns, found = plan_columns(study), dict[tuple[tuple[str, ...], str], Sketched]()

    def add(by: tuple[str, ...], kind: str, model: str | None = None, table: str = "") -> None:
        known = found.get((by, kind), replace(base, kind=kind))
        models = known.models if model is None else (*known.models, model)
        found[by, kind] = replace(
            known, models=models, tables=known.tables + (table,) * bool(table)
        )

    for name in base.within.models:
        model = models_of(study)[name].model
        if model.outcome_levels:
            add((model.outcome,), UNWEIGHTED, name)
        if column := study.subgroup_models.get(name):  # its patients by level are sent exactly
            add((column,), UNWEIGHTED, name)
        # Weights hide the counts at the levels, unless all patients of a cell weigh the same.
        has_numbers = not all(columns[x].levels for x in model.formula.covariates)
        is_weighted = model.family.steepness and has_numbers
        kind = f"weighted by {origin(study, model.outcome)}" if is_weighted else UNWEIGHTED
        singles = [(column,) for column in model.formula.covariates]
        crossed = [tuple(sorted({x.column for x in term})) for term in model.formula.crossed]
        for by in () if study.privacy.noise else dict.fromkeys([*singles, *crossed]):
            add(by, kind, name)
    if base.within.group is not None or not study.describe.by:
        for table in base.within.counted(study):
            add((table.column,), UNWEIGHTED, table=table.block)
    for (by, _), each in found.items():
        for parts in product(*(_parts(study, column) for column in by)):
            names, positions = zip(*parts, strict=True)
            cell = tuple(zip(by, positions, strict=True))
            yield replace(each, name=f"{' and '.join(names)} in {base.name}", cell=cell)


def _parts(study: Study, column: str) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Each level of a column, and for bands all that lies under each cut, with their positions."""
    levels = plan_columns(study)[column].levels or ("0", "1")
    yield from ((f"{column} = {level}", (k,)) for k, level in enumerate(levels))
    if (made := study.derive.get(column)) and made.cuts:
        places = tuple(levels.index(x) for x in made.made_levels or ())
        for k in range(1, len(made.cuts)):
            yield f"{made.source} under {made.cuts[k]!r} ({column})", places[: k + 1]


def origin(study: Study, column: str) -> str:
    """Return a column's name, or the names of the columns that it is derived from."""
    return AND.join(sorted(map(fold, sources(study.derive, [column]))))


def are_alike(kind: str, other: str) -> bool:
    """Whether sums of two kinds can be subtracted. Outcomes are alike if they share a source."""

    def each_source(text: str) -> set[str]:
        names = re.sub(r"^(weighted by|\S+ fit of) ", "", text)
        return {text.removesuffix(names) + name for name in names.split(AND)}

    return bool(each_source(kind) & each_source(other))

"""What the difference of two of a trustee's sums would reveal (docs/methods/trustee.md).

Which sites stand in a sum is known from their notes, before anything is unmasked. Which patients
do is known from the pooled sketches.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Self

import numpy as np

from bfi_flower.channels.sketches import (
    AND,
    PRIME,
    SITE_SUMS,
    SKETCHES,
    Sketched,
    are_alike,
    few_numbers,
    origin,
    sketch_streams,
)
from bfi_flower.disclosure.findings import Finding
from bfi_flower.disclosure.journal import Entry
from bfi_flower.methods.tables.patient_sets import PatientSet
from bfi_flower.models.linalg import Array, Index
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.derive import sources
from bfi_flower.study.plan_columns import plan_columns, required_columns
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, spoken
from bfi_flower.text import counted, fold, listing


@dataclass(frozen=True, eq=False)
class Sketch:
    """The pooled sketch of one released set of patients."""

    kind: str
    patients: Index
    sites: Index  # for a cell, those of the set that it lies in
    is_cell: bool
    columns: frozenset[str]  # those that are summed over it
    only: str | None  # the column of Table 1 whose gaps make it a set of its own
    exact: frozenset[str] = frozenset()  # the columns whose opened sums over it have no noise

    @classmethod
    def of(cls, study: Study, each: Sketched, patients: Index, sites: Index) -> Self:
        only = each.within.column and origin(study, each.within.column)
        rows = each.within.models[0] if each.within.models else TOP
        names = [each.within.column] if each.within.column else required_columns(study, rows)
        columns = frozenset(map(fold, sources(study.derive, names)))
        return cls(each.kind, patients, sites, bool(each.cell), columns, only)

    @property
    def size(self) -> int:
        """Modulo the prime, so a set of a million patients can pass for a smaller one."""
        return int(self.patients[0])

    def plus(self, other: "Sketch") -> "Sketch":
        patients, sites = self.patients + other.patients, self.sites + other.sites
        return replace(self, patients=patients % PRIME, sites=sites % PRIME)

    def minus(self, other: "Sketch") -> Index:
        """To the length of the shorter, which has the milder rule."""
        length = min(len(self.patients), len(other.patients))
        return (self.patients[:length] - other.patients[:length]) % PRIME

    def can_be_subtracted(self, other: "Sketch") -> bool:
        pairs = (self.only, other.columns), (other.only, self.columns)
        shared = all(x is None or not summed.isdisjoint(x.split(AND)) for x, summed in pairs)
        return shared and are_alike(self.kind, other.kind)

    def to_json(self) -> Entry:
        numbers = {"patients": self.patients.tolist(), "sites": self.sites.tolist()}
        names = {"columns": sorted(self.columns), "exact": sorted(self.exact)}
        return {**vars(self), **numbers, **names}

    @classmethod
    def from_json(cls, stored: Entry) -> Self:
        numbers = {name: np.array(stored[name]) for name in ("patients", "sites")}
        names = {x: frozenset(stored.get(x, stored["columns"]) or ()) for x in ("columns", "exact")}
        return cls(**{**stored, **numbers, **names})


@dataclass(frozen=True, eq=False)
class PooledSum:
    """Who stands in one sum. A site is known by its first key, since a study can rename it."""

    names: dict[str, str]  # by key, of all that answered
    rows: dict[str, int | None]  # by key, of those with any. An older ledger did not keep how many
    presence: Index | None = None  # the sketch of the sites with rows
    sketches: dict[str, Sketch] = field(default_factory=dict)  # by the name of the set

    def plus(self, other: "PooledSum") -> "PooledSum":
        sketches = {**self.sketches, **other.sketches}
        for name in self.sketches.keys() & other.sketches.keys():
            sketches[name] = self.sketches[name].plus(other.sketches[name])
        presence = None
        if self.presence is not None and other.presence is not None:
            presence = (self.presence + other.presence) % PRIME
        return PooledSum(self.names | other.names, self.rows | other.rows, presence, sketches)

    def with_sketches(
        self, study: Study, numbers: Mapping[str, Array], is_kept: Callable[[Sketched], bool]
    ) -> Self:
        """`numbers` are the sums over the sites of some of the `sketch_streams`."""
        found: dict[Sketched, Sketch] = {}
        of_sites: dict[PatientSet, Index] = {}
        streams = sketch_streams(study)
        for name, stream in numbers.items():
            rest = np.rint(stream).astype(np.int64) % PRIME
            for each in streams[name]:
                patients, sites, rest = np.split(rest, [2 * each.fewest, each.size])
                of_set = of_sites.setdefault(each.within, sites)
                found[each] = Sketch.of(study, each, patients, of_set if each.cell else sites)
        has_levels = _two_valued(study, found)
        kept = (x for x in found if is_kept(x) and found[x].patients.any() and has_levels(x))
        presence = np.rint(numbers[SKETCHES][-SITE_SUMS:]).astype(np.int64) % PRIME
        sketches = {key_of(x): replace(found[x], exact=_exact(study, x, is_kept)) for x in kept}
        return replace(self, presence=presence, sketches=sketches)

    def to_json(self) -> Entry:
        return {
            **vars(self),
            "presence": None if self.presence is None else self.presence.tolist(),
            "sketches": {name: each.to_json() for name, each in self.sketches.items()},
        }

    @classmethod
    def from_json(cls, stored: Entry) -> Self:
        presence = None if stored["presence"] is None else np.array(stored["presence"])
        sketches = {name: Sketch.from_json(each) for name, each in stored["sketches"].items()}
        return cls(stored["names"], stored["rows"], presence, sketches)


def _exact(study: Study, each: Sketched, is_kept: Callable[[Sketched], bool]) -> frozenset[str]:
    if each.cell or each.if_adding:
        return frozenset()
    alone = replace(each, models=(), tables=())
    released = [x for x in each.models if is_kept(replace(alone, models=(x,)))]
    released += [x for x in each.tables if is_kept(replace(alone, tables=(x,)))]
    return frozenset(each.within.exact_columns(study, released))


def key_of(sketched: Sketched) -> str:
    """A name that is unique in its study. What follows the tab is not shown."""
    return f"{sketched.name}\t{sketched.kind}"


def _two_valued(study: Study, found: Mapping[Sketched, Sketch]) -> Callable[[Sketched], bool]:
    """The values 0 and 1 of a number count as levels only if it has no others."""
    columns, sizes = plan_columns(study), Counter[tuple[PatientSet, str, str]]()
    everyone: dict[PatientSet, int] = {}
    for each, sketch in found.items():
        everyone.setdefault(each.within, sketch.size)
        if len(each.cell) == 1:
            sizes[each.within, each.kind, each.cell[0][0]] += sketch.size

    def has_levels(each: Sketched) -> bool:
        numbers = (column for column, _ in each.cell if not columns[column].levels)
        return all(
            (sizes[each.within, each.kind, x] - everyone[each.within]) % PRIME == 0 for x in numbers
        )

    return has_levels


@dataclass
class Difference:
    """Between a new sum and one of an earlier study, which `earlier` names."""

    new: PooledSum
    old: PooledSum
    earlier: str
    min_rows: int

    def __post_init__(self) -> None:
        self.apart = self.new.rows.keys() ^ self.old.rows.keys()
        rows = [{**self.new.rows, **self.old.rows}[key] for key in self.apart]
        self._rows = None if None in rows else sum(filter(None, rows))

    @property
    def _others_changed(self) -> bool:
        """Whether a site in both sums is known to have another number of rows."""
        pairs = ((n, self.old.rows.get(key)) for key, n in self.new.rows.items())
        return any(None not in pair and pair[0] != pair[1] for pair in pairs)

    @property
    def is_left_to_sketches(self) -> bool:
        """Whether sites lost or gained their only patients, among other changes elsewhere."""
        return self._others_changed and self.apart <= self.new.names.keys() & self.old.names.keys()

    def by_sites(self) -> Finding | None:
        # A site that lost its key stands here under two keys, and is one site.
        names = sorted({{**self.old.names, **self.new.names}[key] for key in self.apart})
        if not names or self.is_left_to_sketches:
            return None
        small = self._rows is not None and self._rows < self.min_rows and not self._others_changed
        if len(names) >= MIN_MASKED_SITES and not small:
            return None
        rows = f", with {counted(self._rows, 'patient')}" if self._rows else ""
        text = (
            f"these sites differ by {counted(len(names), 'site')} ({listing(names)}{rows}) from "
            f"those of {self.earlier}. The difference of the two sums could show their own numbers."
        )
        return Finding("sites", frozenset(self.apart), text)

    def by_sketches(self) -> Iterator[Finding]:
        """What `by_sites` has found already is not found again."""
        new, old = self.new.sketches, self.old.sketches
        sites, patients = self._explained()
        # A set that the earlier sum had too was judged with that sum's other sets, by its rules.
        # They let two sets be near if no column is summed over both, which a further one can undo.
        further = {x: new[x].exact - old[x].exact for x in new.keys() & old.keys()}
        further = {x: columns for x, columns in further.items() if not new[x].minus(old[x]).any()}
        fresh = {name: x for name, x in new.items() if further.get(name, True)}
        for (name, now), (old_name, then) in product(fresh.items(), old.items()):
            if name in further and further[name].isdisjoint(then.exact):
                continue
            of_cell = now.is_cell or then.is_cell
            difference = now.minus(then)
            may_be_near = min(difference[0], PRIME - difference[0]) < len(difference) // 2
            if not now.can_be_subtracted(then) or (of_cell and not may_be_near):
                continue
            at_sites = few_numbers(now.sites - then.sites)
            if not difference.any() or (at_sites and at_sites <= sites):
                continue
            few = few_numbers(difference) if may_be_near else None
            if few and len(few) < now.size + then.size:  # disjoint sets add nothing to each other
                if not few <= patients:
                    how = f"by {counted(len(few), 'patient')}"
                    yield self._finding("patients", few, name, old_name, how)
            elif at_sites and not of_cell and not few:
                how = f"at only {counted(len(at_sites), 'site')}"
                yield self._finding("sketched sites", at_sites, name, old_name, how)

    def _explained(self) -> tuple[frozenset[int], frozenset[int]]:
        """The secret numbers of the sites that `by_sites` names, and of their patients."""
        nobody, new, old = frozenset[int](), self.new, self.old
        if not self.by_sites() or new.presence is None or old.presence is None:
            return nobody, nobody
        mains = [next(iter(each.sketches.values()), None) for each in (new, old)]
        patients = mains[0] and mains[1] and few_numbers(mains[0].minus(mains[1]))
        sites = few_numbers(new.presence - old.presence) or nobody
        return sites, patients if patients and len(patients) == self._rows else nobody

    def _finding(self, kind: str, items: frozenset[int], name: str, old: str, how: str) -> Finding:
        shown, old = (each.partition("\t")[0] for each in (name, old))
        text = (
            f"{'these patients' if shown == spoken(TOP) else shown} and {old} of {self.earlier} "
            f"differ {how}, which the two sums together would reveal."
        )
        return Finding(kind, frozenset(map(str, items)), text, sets=frozenset([name]))


def isolated(sums: Iterable[PooledSum]) -> set[str]:
    """The sites that adding and subtracting these sums would leave by themselves."""
    sets = {frozenset(each.rows) for each in sums}
    if not sets:
        return set()
    sites = sorted(frozenset().union(*sets))
    members = np.array([[site in each for each in sets] for site in sites], dtype=float)
    basis, sizes, _ = np.linalg.svd(members, full_matrices=False)
    leverage = (basis[:, sizes > 1e-8] ** 2).sum(axis=1)
    return {site for site, h in zip(sites, leverage, strict=True) if h > 1 - 1e-8}

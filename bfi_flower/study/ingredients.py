"""Lists what the derived columns of each model and table are made of, for the rules to judge.

A derived column can hide a narrow ingredient: `age + 1000 * oldest * crp` looks like any number,
and the count of "aged 103 or more, and bled" is small or zero by one patient's secret. So the rules
judge the ingredients before the column (disclosure/ingredients.py).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.arithmetic import Node
from bfi_flower.study.derive import Derive, needed
from bfi_flower.study.once import once_per_study
from bfi_flower.study.plan import Criterion, Include
from bfi_flower.study.plan_tables import Kind, Table, origin_of, tables_of
from bfi_flower.study.study import Study
from bfi_flower.study.views import models_of


class Needs(Enum):
    """How many patients a cell must have in each group."""

    SOME = auto()  # `min_cell`, so that an empty cell cannot be told from a small one
    SOME_IN_POOL = auto()  # the same in a trustee's sum, while a site may lack the cell
    NONE_OR_SOME = auto()


class Cell(NamedTuple):
    """The patients with one value of a derived column, or of its criterion on `source`."""

    column: str
    source: str
    value: int
    needs: Needs


@dataclass(frozen=True)
class Ingredients:
    cells: list[Cell]
    alone: list[list[Node]]  # for each column of arithmetic, its terms and factors
    together: list[Node]  # several released numbers that share sources

    @cached_property
    def steps(self) -> list[Node]:
        return list(dict.fromkeys(step for each in (*self.alone, self.together) for step in each))

    @cached_property
    def spans(self) -> list[list[int]]:
        """For each of those lists, its places among a constant and the `steps`."""
        places = {step: k for k, step in enumerate(self.steps, 1)}
        return [[0, *(places[x] for x in each)] for each in (*self.alone, self.together) if each]


@once_per_study
def ingredients_of(study: Study) -> dict[str | Table, Ingredients]:
    """By model and by table, where there is anything to judge.

    Each is judged with the columns before it that it could be subtracted from.
    """
    found: dict[str | Table, Ingredients] = {}
    seen: dict[str, set[str]] = {}
    for part, own, include, bands in _parts(study) if study.derive else ():
        seen |= {name: origin_of(study, name) for name in own}
        linked = own
        while len(wider := _sharing(seen, linked)) > len(linked):
            linked = wider
        cells = [*_own_cells(study, own, include, bands), *_criteria(study, seen, own)]
        alone = [steps for name in own if (steps := _steps(study.derive, name))]
        together = _together(study.derive, own, linked)
        if cells or alone or together:
            found[part] = Ingredients(list(dict.fromkeys(cells)), alone, together)
    return found


def _parts(study: Study) -> Iterator[tuple[str | Table, list[str], Include, Needs]]:
    """Yield each model and table with its columns, its criteria, and what a blend's bands need."""
    for name, each in models_of(study).items():
        models = filter(None, [each.model, propensity_model(each)])
        columns = dict.fromkeys(column for model in models for column in model.columns)
        yield name, list(columns), each.include, Needs.SOME_IN_POOL
    place = {table.block: k for k, table in enumerate(tables_of(study))}
    for table in sorted(tables_of(study), key=lambda x: place[x.replaces or x.block]):
        bands = Needs.SOME_IN_POOL if table.kind is Kind.LIFE else Needs.SOME
        yield table, list(table.patients.having), study.include, bands


def _sharing(origins: dict[str, set[str]], names: Sequence[str]) -> list[str]:
    """Return the columns that share a source with any of these."""
    origin = set[str]().union(*(origins[name] for name in names))
    return [name for name, its in origins.items() if its & origin]


def _own_cells(study: Study, own: Sequence[str], include: Include, bands: Needs) -> Iterator[Cell]:
    """Yield the cells that could pick a patient by one source, and ask about another."""
    for name, each in needed(study.derive, own).items():
        criteria, narrow = each.criteria, int(bool(each.all))
        is_union = each.any and all(_is_event(study, *x) for x in criteria.items())
        if is_union or len(origin_of(study, name)) < 2:
            continue
        for k, level in enumerate(each.made_levels or ()):
            if name not in include or level in (include[name].levels or ()):
                yield Cell(name, "", k, bands)
        if criteria:  # those who meet all criteria of `all`, or none of `any`
            yield Cell(name, "", narrow, Needs.SOME)
        for source in criteria:
            yield Cell(name, source, narrow, Needs.SOME)
            if len(origin_of(study, source)) > 1:  # a bound on a blend is a band of it
                yield Cell(name, source, 1 - narrow, bands)


def _criteria(study: Study, seen: dict[str, set[str]], own: Sequence[str]) -> Iterator[Cell]:
    """Yield the criteria by which a composite could differ a little from another column."""
    for column in _sharing(seen, own):
        others = {*_sharing(seen, [column])} - {column}
        if column in own and not others:
            continue
        for name, each in needed(study.derive, [column]).items():
            for source, criterion in each.criteria.items():
                if len(each.criteria) > 1 and not _is_event(study, source, criterion):
                    yield Cell(name, source, int(bool(each.any)), Needs.NONE_OR_SOME)


def _is_event(study: Study, source: str, criterion: Criterion) -> bool:
    """Whether a criterion takes a yes or no of the export as it stands."""
    is_binary = criterion.levels == ("1",) or len(study.column(source).levels or ()) == 2
    return is_binary and source not in study.derive


def _steps(derive: Derive, name: str) -> list[Node]:
    """Return the steps of a column's arithmetic. A score has none, so it may have a rare part."""
    tree = derive[name].arithmetic if name in derive else None
    if not tree or (tree.is_score and derive.keys().isdisjoint(tree.columns)):
        return []
    trees = (derive[x].arithmetic for x in needed(derive, tree.columns))
    steps = [step for each in (tree, *trees) if each for step in each.steps()]
    # The whole is a step too, since rounding would hide it where large terms nearly cancel.
    return list(dict.fromkeys(steps if tree in steps else [Node(column=name), *steps]))


def _together(derive: Derive, own: Sequence[str], linked: Sequence[str]) -> list[Node]:
    """Return the numbers that could be added and subtracted, if one of `own` is among them.

    Those are the columns of arithmetic, the columns that are steps of theirs, and any released
    part of a score.
    """
    trees = {x: tree for x in linked if x in derive and (tree := derive[x].arithmetic)}
    steps = {x: _steps(derive, x) for x in trees}
    parts = {part for x, tree in trees.items() if not steps[x] for part in tree.columns}
    names = [x for x in linked if x in trees or x in parts]
    if len(names) < 2 or {*names}.isdisjoint(own):
        return []
    names += [step.column for each in steps.values() for step in each if step.column]
    return [Node(column=x) for x in dict.fromkeys(names)]

"""The table [derive]: columns that each site makes from its export, in tables/derived.py."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from bfi_flower.errors import StudyError
from bfi_flower.limits import MAX_CODES, MAX_DERIVED, MAX_DERIVED_DEPTH, MAX_PARTS, MAX_STEPS
from bfi_flower.study.arithmetic import Node, parse_value
from bfi_flower.study.plan import Include
from bfi_flower.study.sections import Column, Label
from bfi_flower.study.settings import Section
from bfi_flower.text import fold, listing, printable, suggest

_FORMS = (
    'write one of { from = "age", cuts = [60, 75] }, { from = "dose", levels = { no = ["N"], '
    'yes = ["L", "H"] } }, { any = { died = [1], stroke = [1] } }, the same with all, or '
    '{ value = "a / b" }.'
)


def _as_pairs(given: Any) -> Any:
    """Merged levels are kept as a list, since their order matters and JSON may sort a table."""
    if not isinstance(given, Mapping):
        return given
    return [(level, x if isinstance(x, list | tuple) else [x]) for level, x in given.items()]


def _parsed(text: str) -> str:
    parse_value(text)
    return text


Merged = Annotated[tuple[tuple[Label, tuple[Label, ...]], ...], BeforeValidator(_as_pairs)]


class Derived(Section):
    """One entry of [derive]: bands, merged levels, a composite or arithmetic."""

    source: str | None = Field(default=None, alias="from", min_length=1)
    cuts: tuple[float, ...] = Field(default=(), max_length=MAX_PARTS - 1)
    levels: Merged = Field(default=(), max_length=MAX_PARTS)
    any: Include = Field(default_factory=dict, max_length=MAX_PARTS)
    all: Include = Field(default_factory=dict, max_length=MAX_PARTS)
    value: Annotated[str, AfterValidator(_parsed)] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        forms = [self.cuts, self.levels, self.any, self.all, self.value]
        if sum(map(bool, forms)) != 1 or bool(self.source) != bool(self.cuts or self.levels):
            raise ValueError(_FORMS)
        if any(a >= b for a, b in pairwise(self.cuts)):
            raise ValueError("cuts must be rising. Sort them.")
        if self.levels:
            self._check_merged()
        if len(self.codes) + sum(len(x.levels or ()) for x in self.criteria.values()) > MAX_CODES:
            raise ValueError(f"it names over {MAX_CODES} codes. Name fewer.")
        return self

    def _check_merged(self) -> None:
        if len(self.levels) < 2 or not all(codes for _, codes in self.levels):
            raise ValueError("give at least two levels, each with at least one code.")
        for what, texts in (("level", self.made_levels or ()), ("code", self.codes)):
            if len(set(texts)) < len(texts) or not all(map(str.strip, texts)):
                raise ValueError(f"a {what} is blank or stands twice. Remove it.")

    @property
    def criteria(self) -> Include:
        return self.any or self.all

    @property
    def codes(self) -> tuple[str, ...]:
        """The source's codes that merged levels are made of."""
        return tuple(code for _, codes in self.levels for code in codes)

    @property
    def arithmetic(self) -> Node | None:
        return parse_value(self.value) if self.value else None

    @property
    def inputs(self) -> list[str]:
        """The columns that it is made from, which may be derived themselves."""
        if tree := self.arithmetic:
            return tree.columns
        return [self.source] if self.source else list(self.criteria)

    @property
    def made_levels(self) -> tuple[str, ...] | None:
        """The column's levels, or None if it is a number.

        >>> Derived(**{"from": "age", "cuts": [60, 75]}).made_levels
        ('<60', '60-75', '>=75')
        """
        if not self.cuts:
            return tuple(level for level, _ in self.levels) or None
        cuts = [_number(cut) for cut in self.cuts]
        return (f"<{cuts[0]}", *(f"{a}-{b}" for a, b in pairwise(cuts)), f">={cuts[-1]}")

    def words(self) -> str:
        """Return the definition as the rest of a sentence that starts "NAME is"."""
        if tree := self.arithmetic:
            dates = any(node.pair for node in tree.walk())
            return tree.words() + (" (in days, where both are dates)" if dates else "")
        if self.cuts:
            cuts = [_number(cut) for cut in self.cuts]
            between = (f"from {a} to under {b}" for a, b in pairwise(cuts))
            bands = "; ".join([f"under {cuts[0]}", *between, f"{cuts[-1]} or more"])
            return f"{self.source} in {len(cuts) + 1} bands ({bands})"
        if self.levels:
            where = (f"{new} where {self.source} is {' or '.join(x)}" for new, x in self.levels)
            return ", and ".join(where)
        criteria = (each.describe(name) for name, each in self.criteria.items())
        return f"1 if {(', or ' if self.any else ', and ').join(criteria)}; otherwise 0"


Derive = Annotated[dict[str, Derived], Field(max_length=MAX_DERIVED)]


def _number(x: float) -> str:
    return repr(x + 0.0).removesuffix(".0")


def described(derive: Derive) -> list[str]:
    """Return a sentence for each definition."""
    return [printable(f"{name} is {each.words()}.") for name, each in derive.items()]


def needed(derive: Derive, names: Iterable[str]) -> dict[str, Derived]:
    """Return the definitions behind these columns, each after those that it is made from."""
    found: dict[str, Derived] = {}
    depths: dict[str, int] = {}

    def visit(name: str, path: tuple[str, ...]) -> int:
        if name in path:
            raise StudyError(
                f"[derive] makes {name!r} from itself. Give the new column a name of its own."
            )
        if name in derive and name not in depths and len(path) <= MAX_DERIVED_DEPTH:
            depths[name] = 1 + max(visit(each, (*path, name)) for each in derive[name].inputs)
            found[name] = derive[name]
        if max(len(path), depths.get(name, 0)) > MAX_DERIVED_DEPTH:
            raise StudyError(
                f"[derive] has a chain of over {MAX_DERIVED_DEPTH} columns that are made from each "
                f"other, through {name!r}. Shorten it."
            )
        return depths.get(name, 0)

    for name in names:
        visit(name, ())
    return found


def behind(derive: Derive, names: Iterable[str]) -> list[str]:
    """Return these columns, and all that they are made from."""
    names = list(names)
    inputs = (name for each in needed(derive, names).values() for name in each.inputs)
    return list(dict.fromkeys([*names, *inputs]))


def sources(derive: Derive, names: Iterable[str]) -> list[str]:
    """Return the columns of the export that are read for these columns."""
    return [name for name in behind(derive, names) if name not in derive]


def is_blended(derive: Derive, names: Iterable[str]) -> bool:
    """Whether one of these columns rests on a composite or on arithmetic, which can mix sources."""
    return any(not each.source for each in needed(derive, names).values())


def with_made_levels(derive: Derive, columns: Mapping[str, Column]) -> dict[str, Column]:
    """Return [columns] with the levels of each derived column, unless it reorders them."""
    filled = dict(columns)
    for name, each in derive.items():
        entry = columns.get(name, Column())
        if each.made_levels and not entry.levels:
            filled[name] = entry.model_copy(update={"levels": each.made_levels})
    return filled


def drop_made_levels(derive: Derive, columns: dict[str, dict[str, Any]]) -> None:
    """Undo `with_made_levels` in a study's plain settings, so that new cuts can replace them."""
    for name, each in derive.items():
        if tuple(columns.get(name, {}).get("levels", ())) == each.made_levels:
            del columns[name]["levels"]
            if not columns[name]:
                del columns[name]


def check_derive(derive: Derive, columns: Mapping[str, Column], id_column: str | None) -> None:
    """Raise StudyError where a definition does not fit the columns that it names."""
    needed(derive, derive)
    if id_column and fold(id_column) in map(fold, behind(derive, derive)):
        raise StudyError(f"The id {id_column!r} never leaves a site, so [derive] cannot use it.")
    trees = (tree for each in derive.values() if (tree := each.arithmetic))
    if len({step for tree in trees for step in tree.steps()}) > MAX_STEPS:
        raise StudyError(f"[derive] has over {MAX_STEPS} terms and factors in all. Drop some.")
    for name, each in derive.items():
        if fault := _own_fault(each, columns.get(name, Column())):
            raise StudyError(f"[derive] {name}: {fault}")
        for source in each.inputs:
            if fault := _source_fault(each, source, columns.get(source, Column()), derive):
                raise StudyError(f"[derive] {name}: {fault}")


def _own_fault(derived: Derived, column: Column) -> str | None:
    made = derived.made_levels or (("0", "1") if derived.criteria else ())
    if column.missing or (column.levels and (column.range or column.rescaled)):
        return "missing codes, and the range or scale of a band, belong to its source. Move them."
    if column.levels and not made:
        return "it is a number, so it takes no levels under [columns]. Make bands of it with cuts."
    if column.levels and set(column.levels) != set(made):
        return f"[columns] can only put its levels in another order. They are {listing(made, 12)}."
    return None


def _source_fault(derived: Derived, name: str, column: Column, derive: Derive) -> str | None:
    criterion, declared = derived.criteria.get(name), column.levels or ()
    named = (criterion.levels or ()) if criterion else derived.codes
    if criterion and criterion.is_dated and (name in derive or column.range):
        return f"{name!r} is a number, and cannot be compared with a date."
    if declared and not named:
        return f"{name!r} has levels, so it is no number. Name its levels, in `levels` or `any`."
    for code in named:
        if declared and code not in declared:
            return f"{code!r} is no level of {name!r}. {suggest(code, declared)}"
        if code in column.missing:
            return f"{code!r} is a missing code of {name!r}. Keep it in one of the two places."
    if derived.levels and (left := [level for level in declared if level not in named]):
        return f"no new level takes {listing(map(repr, left))} of {name!r}. Add it to one."
    return None

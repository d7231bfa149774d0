"""A table as it was found, before any value is interpreted."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.study.settings import Section, validating
from bfi_flower.tables.extents import Extent
from bfi_flower.tables.headers import merged
from bfi_flower.text import fold, listing, near_match


class ReadOptions(Section):
    """The [read] table of a site file: what to settle where a file leaves it open."""

    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> "ReadOptions":
        with validating("The choice of how to read"):
            return cls.model_validate(given or {})


@dataclass(frozen=True)
class Request:
    """The columns to read, by the study's names. No other column is parsed."""

    names: Sequence[str]
    text: frozenset[str] = frozenset()  # these keep their spelling: "01" is not 1
    optional: frozenset[str] = frozenset()
    rename: Mapping[str, str] = field(default_factory=dict)
    options: ReadOptions = field(default_factory=ReadOptions)

    def local(self, name: str) -> str:
        return self.rename.get(name, name)

    def score(self, header: Iterable[Any]) -> int:
        """Return how many of the wanted columns this row would name, if it were the header."""
        cells = {fold(str(cell)) for cell in header}
        return sum(fold(self.local(name)) in cells for name in self.names)

    def best_header(self, rows: Sequence[Sequence[Any]]) -> tuple[int, int, list[Any]]:
        """Find the header among these rows, and return its score, its last row and its names.

        It may stand below a title, or span two rows.
        """
        filled = [sum(cell not in ("", None) for cell in row) for row in rows]
        ranks = [(self.score(row), filled[i], -i) for i, row in enumerate(rows)]
        score, _, position = max(ranks, default=(0, 0, 0))
        row = -position
        names = list(rows[row]) if rows else []
        for lower in (row, row + 1):
            if 0 < score < len(self.names) and 0 < lower < len(rows):
                both = merged(rows[lower - 1], rows[lower])
                if self.score(both) > score:
                    return self.score(both), lower, ["" if n is None else n for n in both]
        return score, row, ["" if name is None else name for name in names]

    def locate(self, header: Sequence[Hashable], source: str) -> "Located":
        """Find the position of each wanted column in the header.

        Case and spacing are ignored, unless two of the wanted names differ only in those.
        """
        cells = [str(cell).strip() for cell in header]
        places: dict[str, list[int]] = {}
        for i, cell in enumerate(cells):
            places.setdefault(fold(cell), []).append(i)
        wanted = [(name, local := self.local(name), fold(local)) for name in self.names]
        spellings: dict[str, set[str]] = {}
        for _, local, folded in wanted:
            spellings.setdefault(folded, set()).add(local)
        found, problems = {}, []
        unclaimed = [cell for cell in cells if fold(cell) not in spellings]
        for name, local, folded in wanted:
            hits = places.get(folded, [])
            if len(spellings[folded]) > 1:
                hits = [i for i in hits if cells[i] == local]
            if len(hits) == 1:
                found[name] = hits[0]
            elif hits:
                problems.append(
                    f"The column {local!r} stands {len(hits)} times in the header "
                    f"({listing(repr(str(header[i])) for i in hits)}). Keep only one."
                )
            elif name not in self.optional:
                meant = near_match(local, unclaimed, 0.7)
                hint = f"Is it {meant!r}?" if meant else f"The header has: {listing(cells, 12)}."
                problems.append(
                    f"There is no column {local!r}. {hint} Correct the name, or map it under "
                    "[rename] in the site file."
                )
        if problems and not found.keys() - self.optional:
            refuse(source, problems)
        return Located(found, problems, {name: cells[i] for name, i in found.items()})


class Located(dict[str, int]):
    """The columns that were found, and what is wrong with the others."""

    def __init__(
        self, found: Mapping[str, int], problems: list[str], spelled: dict[str, str]
    ) -> None:
        super().__init__(found)
        self.problems, self.spelled = problems, spelled


@dataclass
class Table:
    source: str
    cells: dict[str, Any]  # by the study's name: a NumPy or pandas array
    rows: np.ndarray  # each row's number, as the user would count it
    problems: list[str] = field(default_factory=list)
    spelled: dict[str, str] = field(default_factory=dict)  # each name as the header has it
    labels: dict[str, Mapping[Any, str]] = field(default_factory=dict)  # SPSS and Stata
    decimal: str | None = None
    marks: set[str] = field(default_factory=set)  # the decimal marks that its values prove
    semicolons: bool = False
    dates: set[str] = field(default_factory=set)  # columns that the file formats as dates
    derived: set[str] = field(default_factory=set)  # columns that [derive] has added
    totals: list[int] = field(default_factory=list)  # rows labelled so, counted back from the end
    faulty: set[int] = field(default_factory=set)  # the numbers of rows that `problems` is about
    extents: dict[str, Extent] = field(default_factory=dict)  # of the values, once interpreted


def refuse(source: str, problems: Sequence[str]) -> None:
    if problems:
        raise DataError("\n  ".join([f"{source} cannot be used:", *problems]))

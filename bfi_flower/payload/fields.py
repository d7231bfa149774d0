"""How a released number is declared: a `Statistic`, and each `Field` of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bfi_flower.crypto.envelope import FORMAT
from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.models.triangles import square, upper
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

FIT = "fit"  # the block without which a model has no result
# Beside a fit's fields, a trustee tells how much noise it has added to them.
NOISE_SHARE, NOISE_IN_ERRORS = "noise share", "noise in errors"
Numbers = dict[str, Array]
Count = tuple[str, np.ndarray]  # what is counted, in words, and the count in each cell
Weighting = Callable[[Values, Array, SiteFit], Array]  # a weight for each row of the design


@dataclass(frozen=True)
class Field:
    """Fields are released by `block`: any block but FIT can be withheld by itself.

    A `gate` is a table of counts that never reaches the coordinator. Its block is released only
    if each count is zero or at least `min_cell`: at the site, or in a trustee's sum.

    A table of counts with `protect` is released as `protect(table, min_cell)`, which merges its
    sparse cells. The site does that, or the trustee does it on the sum.

    Where only some sites add to a field, `adds` tells from a site's numbers whether it does. A
    trustee takes the sum for zeros, and never unmasks it, unless three sites do.

    A field stands in the payloads whose format is from `since` to `until`. So stored payloads keep
    their layout when a later release adds a field, or stops sending one.
    """

    name: str
    meaning: str  # for `site check`
    value: Callable[[SiteFit], ArrayLike | None] | None = None  # by default, fit.sums[name]
    width: int = 1
    symmetric: bool = False  # a matrix, of which the upper triangle is sent
    block: str = FIT
    gate: bool = False
    protect: Callable[[Array, int], Array] | None = None
    exposed: Callable[[Array], Array] = np.asarray  # from a gate, the counts that must pass
    code: str = "small_cell"  # the reason that is given where a gate stays shut
    whole: bool = False  # whether it holds only counts, which get no noise and are cheap to verify
    trustee_only: bool = False  # in trustee mode, its sum stays with the trustee, as a gate's does
    adds: Callable[[Array], bool] | None = None
    since: int = 1
    until: int = FORMAT

    @cached_property
    def size(self) -> int:
        return self.width * (self.width + 1) // 2 if self.symmetric else self.width

    def of(self, fit: SiteFit) -> Array:
        return np.asarray(self.value(fit) if self.value else fit.sums[self.name], dtype=float)


def numbers_of(fields: Sequence[Field], fit: SiteFit) -> Numbers:
    return {field.name: np.atleast_1d(field.of(fit)) for field in fields}


def flatten(fields: Sequence[Field], numbers: Mapping[str, ArrayLike]) -> Array:
    """Only what `fields` lists is taken, so `site check` can never list less than leaves."""
    parts = [np.empty(0)]
    for field in fields:
        value = np.asarray(numbers[field.name], dtype=float)
        parts.append(
            value[upper(field.width)[:2]] if field.symmetric else value.reshape(field.width)
        )
    return np.concatenate(parts)


def unflatten(fields: Sequence[Field], numbers: Array) -> Numbers:
    values, start = {}, 0
    for field in fields:
        part = numbers[start : start + field.size]
        values[field.name] = square(part.astype(float), field.width) if field.symmetric else part
        start += field.size
    return values


class Statistic(ABC):
    """The payload, `site check`, the masks and the rules all follow from these four answers.

    `recipe.py` chooses the statistics of a study, so none of them asks whether it is wanted.
    """

    at_local_estimate = False  # whether it weighs the rows as the site's own fit does

    @abstractmethod
    def fields(self, study: Study) -> list[Field]:
        """What it sends. Where the channel sums over sites, each field must add up."""

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        """The numbers of those of its fields that have no `value`, from a site's rows."""
        return {}

    def weightings(self, study: Study) -> dict[str, Weighting]:
        """By name, the weights w of each sum of w xx' that it releases. No row may dominate one."""
        return {}

    def counts(self, study: Study, values: Values, X: Matrix) -> Iterator[Count]:
        """The tables of patients that it exposes, to which `min_cell` applies."""
        return iter(())

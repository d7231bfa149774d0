"""A site's numbers in blocks, each of which is released or withheld as a whole."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import FIT, Field, Numbers, flatten, unflatten
from bfi_flower.study.views import spoken

PLAN = "[plan]"  # the part that the tables are; no model can have this name

Key = tuple[str, str]  # a part of the study, and the name of a block of it
Share = dict[Key, Numbers]  # a site's numbers. A block that it withholds is not among them


@dataclass(frozen=True, eq=False)
class Block:
    """Numbers that are released or withheld together. `counter` is 1 from a site that sends it."""

    part: str
    name: str
    fields: tuple[Field, ...]
    counter: str | None = None

    @property
    def key(self) -> Key:
        return self.part, self.name

    @cached_property
    def size(self) -> int:
        return sum(field.size for field in self.fields)

    def only(self, fields: Iterable[Field]) -> "Block":
        return replace(self, fields=tuple(fields))

    def flat(self, share: Share) -> Array:
        if self.key not in share:
            return np.zeros(self.size)
        return flatten(self.fields, {self.counter or "": 1, **share[self.key]})


@dataclass(frozen=True)
class Sum:
    """The numbers that the coordinator can see: of one site in sealed mode, or else of several."""

    sites: list[str]
    share: Share  # the blocks that are open
    shut: Mapping[Key, str] = field(default_factory=dict)  # the trustee's code for each other one


def total_size(blocks: Iterable[Block]) -> int:
    return sum(block.size for block in blocks)


def flattened(blocks: Iterable[Block], share: Share) -> Array:
    return np.concatenate([block.flat(share) for block in blocks])


def unflattened(blocks: Iterable[Block], numbers: Array) -> Share:
    """Every block, whether or not it was withheld."""
    share, start = {}, 0
    for block in blocks:
        share[block.key] = unflatten(block.fields, numbers[start : start + block.size])
        start += block.size
    return share


def block_name(part: str, block: str) -> str:
    if part == PLAN:
        return block
    return spoken(part) if block == FIT else f"{block} of {spoken(part)}"

"""All that a study has a site send: its blocks, in order, and the tally that guards them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bfi_flower.crypto.envelope import FORMAT
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array
from bfi_flower.payload.catalogue import masked_fields, sealed_fields, weightings
from bfi_flower.payload.fields import FIT, Field, Numbers, flatten, unflatten
from bfi_flower.payload.plan_tables import group_of, plan_fields
from bfi_flower.payload.polynomials import DEGREES
from bfi_flower.payload.tally.tally import CURVATURE, RESIDUALS, Tally
from bfi_flower.study.plan_columns import arms
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, View, models_of, row_sets, spoken, views_of
from bfi_flower.tables.rows import Rows

PLAN = "[plan]"  # the part that the tables are; no model can have this name
TALLY = "[tally]"
OVERLAPS, SENDERS = (TALLY, "overlaps"), (TALLY, "senders")
EVENTS = "event count"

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

    @property
    def size(self) -> int:
        return sum(field.size for field in self.fields)

    def only(self, fields: Iterable[Field]) -> "Block":
        return replace(self, fields=tuple(fields))

    def flat(self, share: Share) -> Array:
        if self.key not in share:
            return np.zeros(self.size)
        return flatten(self.fields, {self.counter or "": 1, **share[self.key]})


class Sets:
    """The sets of rows that a plan sums over: all, Table 1's groups, subgroups, and events."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.described = list(range(1 + len(arms(study))))
        self.members: list[tuple[str, str | None]] = []  # a set of rows, or its events of a column
        self.of_model: dict[str, list[int]] = {}
        for name, rows in row_sets(study).items():
            model = models_of(study)[name].model
            self.of_model[name] = [self._place(rows, None)]
            if model.binary:
                self.of_model[name].append(self._place(rows, model.outcome))
        self.count = len(self.described) + len(self.members)

    def _place(self, rows: str, events: str | None) -> int:
        if (rows, events) == (TOP, None):
            return 0
        if (rows, events) not in self.members:
            self.members.append((rows, events))
        return len(self.described) + self.members.index((rows, events))

    def overlaps(self, rows: Rows) -> Array:
        """How many patients each two of the sets share.

        A patient who moves in or out of a subgroup counts on each side, so that a set which
        differs from the others by a part of one patient's follow-up is still seen to differ.
        """
        cohort = rows.cohort
        assert cohort
        group = group_of(self.study, cohort, rows.n)
        sets = [cohort.members[TOP], *(group == k for k in range(len(self.described) - 1))]
        for name, events in self.members:
            sets.append(cohort.members[name] & (cohort.values[events] > 0 if events else True))
        stays = by_patient(cohort.values).within(*cohort.members.values())
        indicators = np.array([stays.any(each) for each in sets], dtype=float)
        return indicators @ indicators.T


class Manifest:
    def __init__(self, study: Study, format: int = FORMAT) -> None:
        self.format = format
        self.study, self.models, self.row_sets = study, models_of(study), row_sets(study)
        self.views, self.sets = views_of(study), Sets(study)
        self.blocks = list(self._blocks())

    def _blocks(self) -> Iterator[Block]:
        study = self.study
        for part, each in self.models.items():
            fields = masked_fields(each) if study.masked else sealed_fields(each)
            if each.model.binary and (study.is_plan or study.has_trustee):
                fields.append(Field(EVENTS, "the number of events"))
            yield from self._grouped(part, fields)
        if study.is_plan:
            yield from self._grouped(PLAN, list(plan_fields(study)))

    def _grouped(self, part: str, fields: list[Field]) -> Iterator[Block]:
        fields = [field for field in fields if field.since <= self.format <= field.until]
        for name in dict.fromkeys(field.block for field in fields):
            own = tuple(field for field in fields if field.block == name)
            if name == FIT and self.study.masked:
                yield Block(part, name, own, "sites")
            elif name == FIT and not self.study.is_plan:
                yield Block(part, name, own)
            else:
                counter = Field(f"sites of {name}", "whether it is sent", block=name)
                yield Block(part, name, (counter, *own), counter.name)

    def of_part(self, part: str) -> list[Block]:
        return [block for block in self.blocks if block.part == part]

    def numbers_in(self, share: Share, part: str) -> Numbers | None:
        """The fields of all of a model's blocks that are there, or None without its fit."""
        if (part, FIT) not in share:
            return None
        blocks = (share.get(block.key, {}) for block in self.of_part(part))
        return {name: x for numbers in blocks for name, x in numbers.items()}

    @cached_property
    def sent(self) -> list[Block]:
        """For the coordinator. A trustee passes a protected table on, once it has merged cells."""
        trustee = self.study.has_trustee
        return [
            block.only(f for f in block.fields if not (f.gate or (f.protect and trustee)))
            for block in self.blocks
        ]

    @cached_property
    def tallies(self) -> dict[View, Tally]:
        tallies = {}
        for view in self.views:
            each = view.study
            if not view.is_own:
                tallies[view] = Tally(each, [])
                continue
            fitted = [] if each.is_follow_up or each.is_exact else [CURVATURE, RESIDUALS]
            triples = any(DEGREES.get(b.name) == 4 for b in self.of_part(view.models[0]))
            tallies[view] = Tally(each, [*fitted, *weightings(each)], triples=triples)
        return tallies

    @cached_property
    def tally(self) -> list[Block]:
        """For the trustee. It begins with two numbers that prove that the masks cancelled."""
        proof = Field("proof", "the number 1, and the number of rows", width=2)
        blocks = [Block(TALLY, "proof", (proof,))]
        blocks += [Block(TALLY, v.name, tuple(each.fields)) for v, each in self.tallies.items()]
        if self.study.models:
            meaning = "the patients and events that each two parts of the plan share"
            blocks.append(
                Block(*OVERLAPS, (Field("counts", meaning, None, self.sets.count, True),))
            )
        withheld = Field("counts", "which blocks the site withholds", None, len(self.blocks), True)
        blocks.append(Block(*SENDERS, (withheld,)))
        for block in self.blocks:
            kept = (f for f in block.fields if f.gate or f.protect or f.name == block.counter)
            blocks.append(block.only(kept))
        return blocks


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

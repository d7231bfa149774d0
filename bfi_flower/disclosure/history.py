"""What a trustee remembers of one study, and which of its sums it may therefore look at.

A trustee sees a sum before it judges it. So it must not look at the sum of a few patients, nor at
two sums that differ by a few, such as a refused one and the same with one more site.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypedDict

from bfi_flower.channels.trustee.messages import FlatNumbers, Note
from bfi_flower.disclosure.earlier_sums import EarlierSums
from bfi_flower.disclosure.verdict import Verdict, failed, judge_rows
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.rules import Policy
from bfi_flower.text import counted


class KeptSum(TypedDict):
    """Of a sum that was opened: what the fit of a late batch needs."""

    site: str  # one of its sites, which stands for its group
    models: dict[str, FlatNumbers]


Kept = Sequence[tuple[str, FlatNumbers]]  # for each sum, its site and one model's numbers


def kept_of(sums: Sequence[KeptSum], model: str) -> Kept:
    return [(each["site"], each["models"][model]) for each in sums if model in each["models"]]


class Looked(TypedDict):
    """Of a sum that the trustee was asked to look at, opened or not. It holds none of the sum."""

    notes: dict[str, str]  # by the first key of each site, the id of its note
    sizes: dict[str, list[int]]  # the patients and sites of each part that it unmasked


@dataclass
class History:
    """A request adds its sums to `looking`, for the ledger to record whatever comes of them."""

    opened: Sequence[Sequence[str]] = ()  # the sites of each earlier opening
    kept: Sequence[KeptSum] = ()
    looked: Sequence[Looked] = ()
    looking: list[Looked] = field(default_factory=list)
    earlier: EarlierSums | None = None  # the other studies, if the trustee keeps a ledger

    def overlapping(self, now: Looked) -> list[Looked]:
        """The earlier sums that share a site with this one, unless they are the very same."""
        notes = now["notes"]
        return [x for x in self.looked if x["notes"] != notes and x["notes"].keys() & notes.keys()]

    def judge_notes(self, policy: Policy, now: Looked, notes: Sequence[Note]) -> list[Verdict]:
        """The rules that a sum fails by its signed notes alone, before anything is unmasked."""
        rows = dict(zip(now["notes"], (note.rows for note in notes), strict=True))
        is_repeat = any(each["notes"] == now["notes"] for each in self.looked)
        if (earlier := self.overlapping(now)) and not is_repeat:
            seen = {site for each in earlier for site in each["notes"]}
            new = [n for site, n in rows.items() if n and site not in seen]
            if judge_size(policy, sum(new), len(new)):
                return [_ASKED_BEFORE]
        self.looking.append(now)
        return judge_size(policy, sum(rows.values()), sum(n > 0 for n in rows.values()))

    def judge_part(
        self, policy: Policy, now: Looked, name: str, rows: int, sites: int
    ) -> list[Verdict]:
        """The rules that a subgroup fails by its size. If it passes, it is noted as unmasked."""
        if faults := judge_size(policy, rows, sites):
            return faults
        for earlier in self.overlapping(now):
            before = earlier["sizes"].get(name, [rows, sites])
            if before[0] != rows and judge_size(policy, rows - before[0], sites - before[1]):
                return [_ASKED_BEFORE]
        now["sizes"][name] = [rows, sites]
        return []


def judge_size(policy: Policy, rows: int, sites: int) -> list[Verdict]:
    """The rules that so many patients at so many sites fail."""
    rule, finding = (
        f"at least {MIN_MASKED_SITES} sites in a sum",
        f"{counted(sites, 'site')} add to it",
    )
    of_sites = Verdict(rule, sites >= MIN_MASKED_SITES, finding, "too_few_sites")
    return failed([judge_rows(policy, rows), of_sites])


_ASKED_BEFORE = Verdict(
    f"at least {MIN_MASKED_SITES} more sites and min_rows more patients",
    False,
    "an earlier request held nearly this sum",
    "asked_before",
)

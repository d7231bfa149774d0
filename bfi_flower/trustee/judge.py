"""Which blocks of one sum may be opened."""

from dataclasses import dataclass, replace

import numpy as np

from bfi_flower.disclosure.ladder import judge_degree
from bfi_flower.disclosure.overlaps import novelty
from bfi_flower.disclosure.plan import judge_gates, judge_models
from bfi_flower.disclosure.pooled import Pooled, judge_cells, judge_pooled
from bfi_flower.disclosure.verdict import Verdict, failed
from bfi_flower.payload.cross_products import OWN_PRIOR
from bfi_flower.payload.fields import FIT
from bfi_flower.payload.manifest import OVERLAPS, PLAN, SENDERS, TALLY, Block, Key, Manifest, Share
from bfi_flower.payload.polynomials import DEGREES
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.rules import Policy
from bfi_flower.study.views import TOP, View


@dataclass
class SumJudge:
    manifest: Manifest
    policy: Policy
    tally: Share
    second_anchor: bool = False  # see disclosure/anchors.py

    def faults(self) -> dict[Key, list[Verdict]]:
        """For each block, the rules that it fails."""
        overlaps = self.tally[OVERLAPS]["counts"] if OVERLAPS in self.tally else None
        of_models = judge_models(self.manifest, self.policy, self._judge_view, overlaps)
        faults: dict[Key, list[Verdict]] = {}
        opened: list[int] = []
        for k, block in enumerate(self.manifest.blocks):
            faults[block.key] = (
                of_models.get(block.part)
                or faults.get((block.part, FIT))
                or self._judge_block(block)
                or self._judge_senders(opened, k)
            )
            opened += [] if faults[block.key] else [k]
        return faults

    def _judge_senders(self, opened: list[int], new: int) -> list[Verdict]:
        """Two blocks that nearly the same sites sent could be subtracted."""
        order = [*opened, new]
        sites = novelty(self.tally[SENDERS]["counts"][np.ix_(order, order)])[-1]
        if not 0 < sites <= MIN_MASKED_SITES - 1:
            return []
        rule = f"at least {MIN_MASKED_SITES} sites"
        return [Verdict(rule, False, "one or two sites withheld a part", "withheld")]

    def _pooled(self, view: View) -> Pooled:
        return Pooled(self.manifest.tallies[view], self.tally[TALLY, view.name])

    def _judge_view(self, view: View) -> list[Verdict]:
        pooled = self._pooled(view)
        return judge_pooled(self.policy, pooled) if pooled.rows or view.is_own else []

    def _judge_block(self, block: Block) -> list[Verdict]:
        numbers = self.tally[block.key]
        sites = int(np.round(numbers[block.counter or ""][0]))
        needed = MIN_MASKED_SITES
        if block.name == OWN_PRIOR:  # with few sites, these products would give their means back
            needed = 2 * len(self.manifest.models[block.part].terms)
        if sites < needed:
            return [Verdict(f"at least {needed} sites", False, f"{sites} sent it", "too_few_sites")]
        found = judge_gates(self.policy, block, numbers)
        if block.part != PLAN and block.name in DEGREES:
            view = next(v for v in self.manifest.views if v.is_own and v.models == (block.part,))
            found += judge_degree(self.policy, self._pooled(view), DEGREES[block.name], block.size)
        if self.second_anchor and block.key == (TOP, FIT):
            found.append(self._judge_pairs())
        return failed(found)

    def _judge_pairs(self) -> Verdict:
        pooled = self._pooled(self.manifest.views[0])
        covariates = [name for name in pooled.categorical if name != pooled.model.outcome]
        return replace(
            judge_cells(self.policy, pooled.crossed(covariates, 2)), code="second_anchor"
        )

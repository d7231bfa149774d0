"""Which blocks of one sum may be opened.

The sums are unmasked from the coarsest to the finest, and no further than the rules pass. So the
trustee never sees the numbers of a subgroup that is too small.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from bfi_flower.channels.manifest import TALLY, Manifest
from bfi_flower.disclosure.history import History, Looked, judge_size
from bfi_flower.disclosure.ingredients import judge_ingredients
from bfi_flower.disclosure.opened_numbers import judge_numbers
from bfi_flower.disclosure.plan import judge_gates, judge_models
from bfi_flower.disclosure.pooled import Pooled, judge_cells, judge_pooled
from bfi_flower.disclosure.verdict import Verdict, failed, judge_noise
from bfi_flower.methods.exact_linear.release import OWN_PRIOR
from bfi_flower.methods.tables.rivals import without_shut_models
from bfi_flower.models.overlaps import novelty
from bfi_flower.payload.blocks import PLAN, Block, Key
from bfi_flower.payload.fields import FIT, Numbers
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.plan_tables import fallbacks
from bfi_flower.study.rules import Policy
from bfi_flower.study.views import TOP, View
from bfi_flower.trustee.few_sites import FewSites
from bfi_flower.trustee.near_sets import NEAR, near_models
from bfi_flower.trustee.verified import VerifiedSums


@dataclass
class SumJudge:
    sums: VerifiedSums
    history: History
    looked: Looked  # the record of this sum
    second_anchor: bool = False  # see disclosure/anchors.py
    _of_views: dict[View, list[Verdict]] = field(default_factory=dict)
    _pooled: dict[View, Pooled] = field(default_factory=dict)

    @property
    def manifest(self) -> Manifest:
        return self.sums.manifest

    @cached_property
    def policy(self) -> Policy:
        return self.manifest.study.trustee.rules

    @cached_property
    def sizes(self) -> Numbers:
        return self.sums.of(self.manifest.sizes)

    def faults(self) -> dict[Key, list[Verdict]]:
        """For each block, the rules that it fails. If the main model fails, all fail with it."""
        manifest, main = self.manifest, self.manifest.blocks[0]
        of_main = (
            self.history.judge_notes(self.policy, self.looked, self.sums.notes)
            or failed(
                judge_noise(self.policy, manifest.study) + self._judge_view(manifest.views[0])
            )
            or self._judge_block(main, [])
        )
        if of_main:
            return {block.key: of_main for block in manifest.blocks}
        for view in manifest.views:  # so that a falsified sum is noticed, needed or not
            self._judge_view(view)
        of_models = judge_models(
            manifest, self.policy, self._judge_view, self.sizes.get("overlaps")
        )
        if (overlaps := self.sizes.get("overlaps of incomplete")) is not None:
            further = judge_models(manifest, self.policy, self._judge_view, overlaps)
            of_models = {name: found or further[name] for name, found in of_models.items()}
        faults: dict[Key, list[Verdict]] = {main.key: []}
        opened = [main]
        for block in manifest.blocks[1:]:
            faults[block.key] = (
                of_models.get(block.part)
                or faults.get((block.part, FIT))
                or self._judge_fallback(opened, block)
                or self._judge_ingredients(block.key)
                or self._judge_senders(opened, block)
                or self._judge_sites([each.key for each in opened], block.key)
                or self._judge_block(block, opened)
            )
            opened += [] if faults[block.key] else [block]
        return faults

    def pooled(self, model: str) -> Pooled:
        """The tally of a model that passed. A plan's tables are of the main model's patients."""
        models = (TOP if model == PLAN else model,)
        return next(x for view, x in self._pooled.items() if view.is_own and view.models == models)

    def _judge_view(self, view: View) -> list[Verdict]:
        if view not in self._of_views:
            self._of_views[view] = (
                self._judge_size(view)
                or (self._judge_ingredients((view.models[0], FIT)) if view.is_own else [])
                or self._judge_earlier(view)
                or self._judge_beside_main(view)
                or self._judge_incomplete(view)
                or self._judge_tally(view)
            )
        return self._of_views[view]

    def _judge_ingredients(self, key: Key) -> list[Verdict]:
        if not (streams := self.manifest.ingredient_streams.get(key)):
            return []
        sums = self.manifest.ingredients[key]
        return judge_ingredients(self.policy, sums, lambda k: self.sums.of(streams[k]), True)

    def _judge_incomplete(self, view: View) -> list[Verdict]:
        """Before the view's own sums, from which the trustee could subtract the first round's."""
        if not (few := self.manifest.incomplete.get(view)):
            return []
        found = self._judge_view(few)
        return [replace(x, finding=f"{few.name}: {x.finding}", code="incomplete") for x in found]

    def complete_rows(self, model: str) -> int:
        """The patients of a model, less those whom the second round of [impute] has added."""
        views = self.manifest.views
        view = next(each for each in views if each.is_own and each.models == (model,))
        rows = self.sizes["views"][::2]
        return round(rows[views.index(view)] - rows[views.index(self.manifest.incomplete[view])])

    def _judge_size(self, view: View) -> list[Verdict]:
        place = self.manifest.views.index(view)
        rows, sites = map(round, self.sizes["views"].reshape(-1, 2)[place])
        if not (rows or view.is_own):  # nobody is in this difference of two sets
            return []
        if not place:  # the notes have shown how far it lies from earlier requests
            return judge_size(self.policy, rows, sites)
        return self.history.judge_part(self.policy, self.looked, view.name, rows, sites)

    @cached_property
    def _near_models(self) -> set[str]:
        return near_models(self.history.earlier, self.sums)

    def _judge_earlier(self, view: View) -> list[Verdict]:
        if self._near_models.isdisjoint([*view.models, view.other]):
            return []
        return [Verdict("the ledger", False, "an earlier study has nearly these patients", NEAR)]

    def _judge_beside_main(self, view: View) -> list[Verdict]:
        """Before a model's tally, from which the trustee could subtract the main model's."""
        further = (name for name in view.models if name != TOP)
        return [x for name in further for x in self._judge_sites([(TOP, FIT)], (name, FIT))]

    @cached_property
    def _few_sites(self) -> FewSites:
        return FewSites(self.sums)

    def _judge_sites(self, opened: list[Key], new: Key) -> list[Verdict]:
        is_judged = self.manifest.study.is_plan and self.policy.min_cell > 1
        if not (is_judged and self._few_sites.would_show(new, opened)):
            return []
        finding = "its patients, or those by whom it differs from other parts, are at fewer"
        return [Verdict(f"at least {MIN_MASKED_SITES} sites", False, finding, "lone_sites")]

    def _judge_tally(self, view: View) -> list[Verdict]:
        tally = self.manifest.tallies[view]
        counts, rest = (Block(TALLY, view.name, tuple(stage)) for stage in tally.stages)
        self._pooled[view] = pooled = Pooled(tally, self.sums.of(counts))
        verdicts = judge_pooled(self.policy, pooled, partial(self.sums.of, rest))
        return failed(verdicts) if pooled.rows or view.is_own else []

    def _judge_fallback(self, opened: list[Block], new: Block) -> list[Verdict]:
        """A table and its fallback differ by just the patients whom the fallback is to hide."""
        table = fallbacks(self.manifest.study).get(new.name)
        is_needless = any(block.key == (PLAN, table) for block in opened)
        return [Verdict("one of each table", False, f"{table} is open", "not_needed")] * is_needless

    def _judge_senders(self, opened: list[Block], new: Block) -> list[Verdict]:
        """Two blocks that nearly the same sites sent could be subtracted."""
        order = [self.manifest.blocks.index(block) for block in (*opened, new)]
        both_withheld = self.sizes["withheld"][np.ix_(order, order)]
        withheld = np.diag(both_withheld)
        both_sent = len(self.sums.notes) - withheld - withheld[:, None] + both_withheld
        if not 0 < novelty(both_sent)[-1] <= MIN_MASKED_SITES - 1:
            return []
        rule = f"at least {MIN_MASKED_SITES} sites"
        return [Verdict(rule, False, "one or two sites withheld a part", "withheld")]

    def _judge_block(self, block: Block, opened: list[Block]) -> list[Verdict]:
        manifest, needed = self.manifest, MIN_MASKED_SITES
        sites = round(self.sizes["senders"][manifest.blocks.index(block)])
        if block.name == OWN_PRIOR:  # with few sites, these products would give their means back
            needed = 2 * len(manifest.models[block.part].terms)
        if sites < needed:
            return [Verdict(f"at least {needed} sites", False, f"{sites} sent it", "too_few_sites")]
        for gate in sorted((each for each in block.fields if each.gate), key=lambda x: x.size):
            alone = block.only([gate])
            counts = self.sums.of(alone)
            if block.part == PLAN:  # the tables come after all the models
                models = [each.part for each in opened if each.part != PLAN]
                counts = without_shut_models(manifest.study, block.name, counts, models)
            if faults := judge_gates(self.policy, alone, counts):
                return faults
        found = judge_numbers(self.policy, manifest, opened, block, self.pooled(block.part).rows)
        if self.second_anchor and block.key == (TOP, FIT) and self.has_rare_levels(TOP):
            finding = "a pair or a triple of levels may be rare"
            found.append(Verdict("a second anchor", False, finding, "second_anchor"))
        return failed(found)

    def has_rare_levels(self, model: str) -> bool:
        """Whether a pair of the covariates' levels is rare, or a triple may be: none is counted."""
        pooled = self.pooled(model)
        covariates = [name for name in pooled.categorical if name != pooled.model.outcome]
        rare_pair = not judge_cells(self.policy, pooled.pairs_of(covariates)).passed
        return rare_pair or (len(covariates) > 2 and self.policy.min_cell > 1)

"""From a site's rows to the numbers that its rules let it send."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from bfi_flower.channels.manifest import Manifest
from bfi_flower.disclosure.ingredients import judge_ingredients
from bfi_flower.disclosure.plan import judge_gates, judge_models
from bfi_flower.disclosure.policy import judge, judge_fit
from bfi_flower.disclosure.silence import check_no_site_is_silenced
from bfi_flower.disclosure.verdict import Verdict, enforce, failed, judge_rows
from bfi_flower.errors import FitError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.imputed.tables import with_filled_gaps
from bfi_flower.methods.release import design_matrix
from bfi_flower.methods.tables.release import is_of_flow, plan_numbers
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.payload.blocks import PLAN, Block, Key, Share, block_name
from bfi_flower.payload.fields import FIT, Numbers, numbers_of
from bfi_flower.study.plan_tables import fallbacks
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, View
from bfi_flower.tables.rows import Rows

_NO_RULES = Policy(preset="none")


def leaves_rules_to_trustee(study: Study, policy: Policy) -> bool:
    return study.has_trustee and policy.pooled and study.trustee.rules.at_least_as_strict_as(policy)


@dataclass
class Fitted:
    rows: Rows
    X: Matrix
    fit: SiteFit


@dataclass
class Answer:
    """What a site has worked out for a study. Only `share` is ever sent."""

    share: Share = field(default_factory=dict)
    fitted: dict[str, Fitted] = field(default_factory=dict)  # the models that are in the share
    verdicts: list[Verdict] = field(default_factory=list)  # on the main model, passed or not
    withheld: dict[Key, list[Verdict]] = field(default_factory=dict)

    def require(self, study: Study) -> None:
        """Raise unless there is something to send. A trustee's sum is of the main model's sites."""
        if (TOP, FIT) in self.withheld and (study.needs_main_model or not self.share):
            enforce(self.withheld[TOP, FIT])

    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for each in self.fitted.values() for note in each.fit.notes))

    def withholdings(self) -> list[str]:
        """For the steward, since they hold counts."""
        lines = []
        for (part, block), verdicts in self.withheld.items():
            if block == FIT or (part, FIT) not in self.withheld:
                faults = "; ".join(f"{each.rule} ({each.finding})" for each in verdicts)
                lines.append(f"Withheld {block_name(part, block)}: {faults}.")
        return lines


def rows_in(view: View, rows: Rows) -> Rows:
    if rows.cohort is None or (view.is_own and view.models == (TOP,)):
        return rows
    chosen = rows.cohort.rows_in(view)
    return Rows(rows.cohort.values_for(view.study.model, chosen), int(chosen.sum()))


class Answerer:
    def __init__(self, manifest: Manifest, site: str, rows: Rows, policy: Policy) -> None:
        self.manifest, self.study, self.site, self.rows = manifest, manifest.study, site, rows
        self.defers = leaves_rules_to_trustee(self.study, policy)
        self.policy = _NO_RULES if self.defers else policy
        self._min_rows, self._answer = policy.min_rows, Answer()

    def answer(self) -> Answer:
        manifest, answer = self.manifest, self._answer
        check_no_site_is_silenced(self.study)
        judged_together = self.study.further and not self.defers
        overlaps = manifest.sets.overlaps(self.rows) if judged_together else None
        faults = judge_models(manifest, self.policy, self._judge_view, overlaps)
        answer.fitted = {name: each for name, each in answer.fitted.items() if not faults[name]}
        for block, numbers in self._numbers():
            found = faults.get(block.part) or self._judge_table(block, faults[TOP])
            if numbers and not found:
                found = self._judge_ingredients(block.key, self.rows)
                found = found or judge_gates(self.policy, block, numbers)
            if found:
                answer.withheld[block.key] = found
            elif numbers is not None:
                answer.share[block.key] = self._protected(block, numbers)
        if not self.study.has_trustee:
            self._drop_needless_fallbacks()
        return answer

    def _drop_needless_fallbacks(self) -> None:
        """A table and its fallback must never both be seen. A trustee sees to that itself.

        The table takes the fallback's place too, so that a masked sum of the fallbacks opens even
        where only some sites need theirs.
        """
        answer = self._answer
        for fallback, table in fallbacks(self.study).items():
            if (PLAN, table) in answer.share:
                answer.share[PLAN, fallback] = answer.share[PLAN, table]
                answer.withheld.pop((PLAN, fallback), None)

    def _judge_view(self, view: View) -> list[Verdict]:
        if self.defers and not view.is_own:
            return []
        study, rows = view.study, rows_in(view, self.rows)
        is_main = view.is_own and view.models == (TOP,)
        if not rows.n and (not view.is_own or (self.defers and self.study.is_plan)):
            return []  # nobody is in the difference; or only the flow has anything to add
        if self.study.impute and not self.rows.n and self.rows.dropped >= self._min_rows:
            return []  # it answers all the same, and so is asked for its incomplete patients
        if not rows.n and not is_main:
            return [Verdict(f"min_rows = {self.policy.min_rows}", False, "no rows", "no_rows")]
        X = design_matrix(study, rows)
        verdicts = self._judge_ingredients((view.models[0], FIT), rows) if view.is_own else []
        verdicts = verdicts or judge(self.policy, study, rows.values, X)
        if view.is_own and not failed(verdicts):
            verdicts += self._fit(view.models[0], rows, X)
        if is_main:
            self._answer.verdicts = verdicts
        return verdicts

    def _judge_ingredients(self, key: Key, rows: Rows) -> list[Verdict]:
        """Too few rows get one answer, whatever else is wrong with them. See discretion.py."""
        sums, cohort = self.manifest.ingredients.get(key), self.rows.cohort
        if self.defers or not (sums and cohort) or rows.patients < self._min_rows:
            return []
        numbers = sums.of(cohort)
        return judge_ingredients(self.policy, sums, lambda _: numbers, is_pool=False)

    def _fit(self, name: str, rows: Rows, X: Matrix) -> list[Verdict]:
        """Fit the model, and judge what needs the fit."""
        study = self.manifest.models[name]
        try:
            fit = self.manifest.releases[name].fit(self.site, rows, X)
        except FitError as error:
            if name == TOP and self.study.needs_main_model:
                raise
            if self.defers and rows.patients < self._min_rows:
                raise  # a withheld block would show. See discretion.py
            return [Verdict("the fit", False, str(error), error.code)]
        self._answer.fitted[name] = Fitted(rows, X, fit)
        block = next(block for block in self.manifest.of_part(name) if block.name == FIT)
        gates = judge_gates(self.policy, block, _numbers_of(block, fit))
        return gates or judge_fit(self.policy, study, rows.values, X, fit)

    def _numbers(self) -> Iterator[tuple[Block, Numbers | None]]:
        tables = plan_numbers(self.study, self.rows) if self.study.is_plan else {}
        tables = with_filled_gaps(self.study, self.rows, tables)
        for block in self.manifest.blocks:
            if block.part == PLAN:
                yield block, tables[block.name]
            else:
                fitted = self._answer.fitted.get(block.part)
                yield block, _numbers_of(block, fitted.fit) if fitted else None

    def _judge_table(self, block: Block, of_main: list[Verdict]) -> list[Verdict]:
        """The flow belongs to the main model. The other tables need rows enough, and no more."""
        if block.part != PLAN or self.defers:
            return []
        if is_of_flow(block.name):
            return of_main
        return failed([judge_rows(self.policy, self.rows.patients)])

    def _protected(self, block: Block, numbers: Numbers) -> Numbers:
        """A trustee merges the sparse cells of the sum, so it gets the table as it is."""
        for each in block.fields:
            if each.protect and not self.study.has_trustee:
                numbers[each.name] = each.protect(numbers[each.name], self.policy.min_cell)
        return numbers


def _numbers_of(block: Block, fit: SiteFit) -> Numbers:
    return numbers_of([each for each in block.fields if each.name != block.counter], fit)

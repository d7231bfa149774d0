"""The disclosure rules, held against the sum of the sites' tallies (docs/methods/trustee.md)."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from bfi_flower.disclosure.verdict import Verdict, judge_parameters, judge_rows
from bfi_flower.families.cox import Cox
from bfi_flower.models.linalg import Array
from bfi_flower.models.overlaps import novelty
from bfi_flower.payload.cells import most_resolved, sums_of
from bfi_flower.payload.fields import Count, Numbers
from bfi_flower.payload.tally import few_values, spread
from bfi_flower.payload.tally.tally import CROSSED, RESIDUALS, Slice, Tally
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.exact_fits import is_mixed_linear
from bfi_flower.study.merging import rare_level_advice
from bfi_flower.study.rules import Policy
from bfi_flower.text import counted

_STEEPEST_OFFSET = 3.0  # an sd on the scale of the linear predictor
_FEWEST_RANDOM_SITES = 10


class Pooled:
    """What the trustee can tell of the pooled rows."""

    def __init__(self, tally: Tally, sums: Numbers) -> None:
        self.tally, self.sums, self.model = tally, sums, tally.model
        self.rows = round(sums["pairs"][0, 0])

    @cached_property
    def categorical(self) -> list[str]:
        """The columns with levels, and the numbers that have at most two values."""

        def two_valued(number: str) -> bool:
            counts = few_values.value_counts(self.sums[Slice((), number).name])
            return counts is not None and len(counts) <= 2

        columns = self.model.columns
        return [x for x in self.tally.classes.sizes if columns[x].levels or two_valued(x)]

    def level_counts(self) -> dict[str, Array]:
        """The patients at each level of each column that has levels."""
        names = (name for name in self.tally.classes.sizes if self.model.columns[name].levels)
        return {x: self.tally.classes.expansion([x])[0] @ self.sums["pairs"][0] for x in names}

    def pairs_of(self, names: list[str]) -> Iterator[Count]:
        """The smallest cell among all pairs of these columns' classes."""
        expand, owners = self.tally.classes.expansion(names)
        table = expand @ self.sums["pairs"] @ expand.T
        if table.size:
            smallest = np.argmin(np.where(table > 0, table, np.inf))
            involved = dict.fromkeys(owners[k] for k in np.unravel_index(smallest, table.shape))
            yield f"a combination of {' and '.join(involved)}", table.ravel()[[smallest]]

    def cells(self, pairs: bool) -> Iterator[Count]:
        """The pooled tables that the sums expose, as far as the tally has been unmasked."""
        tally, sums, model = self.tally, self.sums, self.model
        for each in (each for each in tally.slices if each.name in sums):
            shape = tally.shape(each)
            by = [name for name in each.by if name in self.categorical]
            others = tuple(k for k, name in enumerate(each.by) if name not in by)
            table = sums[each.name].reshape(*shape, -1).sum(axis=others)
            if each.number:
                resolved = most_resolved(sums_of(model, each.number))
                table = few_values.exposed(table, tally.most_values(each.number), resolved)
                table = table / tally.values_each
            names = [*by, *filter(None, [each.number])]
            what = "a value" if len(names) == 1 else "a combination"
            yield f"{what} of {' and '.join(names)}", table.ravel()
        if model.family.rare_outcomes and not model.outcome_levels:  # else its levels are counted
            yield f"the patients with an event of {model.outcome}", sums["events"]
        for name, count in zip(model.design.names, sums["not zero"], strict=True):
            yield f"the patients in whom {name} is not zero", np.array([count])
        for name in tally.knots:
            yield f"the patients between two knots of {name}", sums[f"knots {name}"]
        if "pieces" in sums:
            events, exits = sums["pieces"].reshape(2, -1)
            yield "the events in one piece", events
            yield "the patients at risk in the last pieces", exits[::-1].cumsum()
        if tally.study.sends_scores and model.family.rare_outcomes:
            yield from self._events_by_level()
        if pairs:
            yield from self.pairs_of(self.categorical)

    def _events_by_level(self) -> Iterator[Count]:
        """As `ScoreProducts.counts` has them."""
        outcome, expansion = self.model.outcome, self.tally.classes.expansion
        rare = [self.model.event * had_event for had_event in self.model.family.rare_outcomes]
        events = expansion([outcome])[0][rare]
        for name in self.categorical:
            table = events @ self.sums["pairs"] @ expansion([name])[0].T
            yield f"the events of {outcome} at a value of {name}", table.ravel()

    def informative_rows(self) -> float:
        """The patients on whom a fit's precision rests: those with the rarer outcome, or all."""
        model, events = self.model, self.sums["events"][0]
        if model.family.is_ordered:
            events = self.rows - self.sums[Slice((model.outcome,), None).name].max()
        return max(float(model.family.informative(self.rows, events)), 1.0)

    def effective_rows(self) -> float:
        """Kish's effective number of rows, under the weights of the model's curvature."""
        for name in self.tally.weightings[:1] if self.model.family.steepness else ():
            total, squares = self.sums[f"weights {name}"].reshape(2, -1)[:, 0]
            if squares > 0:
                return float(np.clip(total**2 / squares, 1, self.rows))
        return float(self.rows)

    def site_columns(self) -> Iterator[str]:
        """The columns that describe sites, not patients, and have a level of too few sites."""
        sizes = self.tally.classes.sizes
        *present, varies = np.split(self.sums["sites by class"], np.cumsum(list(sizes.values())))
        for name, sites, varying in zip(sizes, present, varies, strict=True):
            too_few = ((sites > 0) & (sites < MIN_MASKED_SITES)).any()
            if too_few and not varying and name in self.categorical and name != self.model.outcome:
                yield name

    def isolating(self, bound: float, min_cell: int) -> Iterator[str]:
        """Each way in which one patient would stand out from the sums."""
        few = 2 if min_cell > 2 else 1  # the rows that no blend of columns may pick out
        yield from self._isolating_levels(few)
        yield from self._crowded_cells()
        yield from self._twins(few)
        yield from self._isolating_numbers(bound, few)
        yield from self._dominant_weights(bound, min_cell)
        # The sites' own weights show neither a risk set, nor the weights at the trustee's start.
        unseen = isinstance(self.model.family, Cox) or self.tally.study.method == "refined"
        if unseen and self._has_steep_offset():
            yield "the offset is so steep that one patient can outweigh the others"

    def _has_steep_offset(self) -> bool:
        if not self.model.formula.offsets:
            return False
        squares, _ = spread.central_sums(self.sums["powers"], self.rows)
        variance = spread.UNIT**2 * squares[-1] / self.rows  # the offset is the last number
        return bool(variance * self.model.family.steepness**2 > _STEEPEST_OFFSET**2)

    def _isolating_levels(self, few: int) -> Iterator[str]:
        places = self.tally.classes.places
        owned = [(name, place) for name in self.categorical for place in places[name]]
        kept = [0, *(place for _, place in owned)]
        new = novelty(self.sums["pairs"][np.ix_(kept, kept)])[1:]
        for (name, _), rows in zip(owned, new, strict=True):
            if 0 < rows <= few + 1e-9:
                yield f"{name} follows from the other levels for all patients but one or two"
        if self.tally.crossed:
            yield from self._isolating_cells(kept, few)

    def _isolating_cells(self, levels: list[int], few: int) -> Iterator[str]:
        """A cell of an interaction may be small, but not nearly follow from other terms."""
        tally, width = self.tally, self.tally.classes.width
        of_cells = self.sums[CROSSED].reshape(len(tally.crossed), -1)
        table = np.vstack([np.hstack([self.sums["pairs"], of_cells[:, :width].T]), of_cells])
        cells = [(tally.sources[j], width + k) for k, j in enumerate(tally.crossed)]

        def news(places: list[int]) -> dict[int, float]:
            return dict(zip(places, novelty(table[np.ix_(places, places)]), strict=True))

        beside_all = news([*levels, *(place for _, place in cells)])
        for j, (sources, place) in zip(tally.crossed, cells, strict=True):
            if 0 < beside_all[place] <= few + 1e-9:
                own = [0, *(x for name in sources for x in tally.classes.places[name])]
                alone = news([*own, *(x for within, x in cells if within <= sources)])[place]
                if beside_all[place] < alone / 2:
                    name = tally.numbers[j]
                    yield f"{name} follows from the other terms for all patients but one or two"

    def _twins(self, few: int) -> Iterator[str]:
        """Unlike `_isolating_numbers`, this sees into the smallest sites."""
        names, unlike = self.tally.plain, np.triu(self.sums["unlike"])
        for i, j in np.argwhere((unlike > 0) & (unlike <= few)):
            yield f"{names[i]} equals {names[j]} for all patients but one or two"

    def _crowded_cells(self) -> Iterator[str]:
        """A level with no more rows than terms of its own gives those rows back."""
        design = self.model.design
        levels = [
            frozenset(part for part in product if part.factor.column in self.categorical)
            for product in design.products
        ]
        for name, own, rows in zip(design.names, levels, self.sums["not zero"], strict=True):
            if own and 0 < rows <= levels.count(own) and levels.count(own) > 1:
                yield f"{name} has as many terms as patients"

    def _isolating_numbers(self, bound: float, few: int) -> Iterator[str]:
        tally, sums = self.tally, self.sums
        squares, fourths = spread.central_sums(sums["powers"], self.rows)
        bulk, unexplained, singles, squared = sums["independence"].reshape(4, -1)
        for j, place in enumerate(tally.judged):
            name, sources = tally.numbers[place], tally.sources[place]
            if sources <= set(self.categorical) or not sums["powers"].reshape(4, -1)[1, j]:
                continue
            is_outcome = self.model.outcome in sources
            if not is_outcome and np.sqrt(fourths[j]) > bound * squares[j]:
                yield f"one patient dominates {name}, or its center or scale is far off"
            elif bulk[j] > 1e-6 * unexplained[j]:
                rest = unexplained[j] - singles[j]  # once each site has left out one row
                at_few_sites = singles[j] ** 2 < (few + 0.5) * squared[j]
                if at_few_sites and rest < min((1 - bound) * unexplained[j], bulk[j] / 10):
                    yield f"{name} follows from the other columns for all patients but one or two"
                elif unexplained[j] < 1e-8 * bulk[j] and sums["untold"][0]:
                    yield f"{name} follows from the other columns, but perhaps not at small sites"

    def _dominant_weights(self, bound: float, min_cell: int) -> Iterator[str]:
        expand, owners = self.tally.classes.expansion(self.categorical)
        for name in self.tally.weightings:
            # The residuals weigh one sum of x. The others weigh xx', which could be taken apart.
            fewest = 1 / bound**2 if name == RESIDUALS else max(min_cell, len(self.model.terms))
            sums = self.sums[f"weights {name}"].reshape(2, -1)
            total, squares = sums[:, 0]
            # Squares under total² / rows are impossible, but for weights too small to be counted.
            if total**2 < fewest * squares or total**2 > 1.001 * self.rows * squares:
                yield f"a few patients have nearly all the weight in {name}"
            elif name != RESIDUALS:
                for owner, (within, square) in zip(owners, expand @ sums.T, strict=True):
                    if within > 1e-6 * total and square > (bound * within) ** 2:
                        yield f"one patient outweighs the others at a level of {owner} in {name}"


def judge_pooled(policy: Policy, pooled: Pooled, rest: Callable[[], Numbers]) -> list[Verdict]:
    """The rules of `judge`, and that enough sites stand in the sum.

    `pooled` holds the tally's first stage. `rest` unmasks the second, if the counts allow it.
    """
    n = pooled.rows
    verdicts = [judge_rows(policy, n), *judge_parameters(policy, len(pooled.model.terms), n)]
    if policy.min_cell > 1 and not (cells := judge_cells(policy, pooled.cells(False))).passed:
        advice = rare_level_advice(pooled.tally.study, pooled.level_counts(), policy.min_cell)
        return [verdicts[0], replace(cells, advice=tuple(advice)), *verdicts[1:]]
    pooled.sums |= rest()
    if not n:
        return verdicts
    if policy.min_cell > 1:
        verdicts.insert(1, judge_cells(policy, pooled.cells(policy.pairs)))
    if (bound := policy.leverage_limit) is not None:
        found = list(dict.fromkeys(pooled.isolating(bound, policy.min_cell)))
        finding = "; ".join(found[:5]) or "no patient stands out"
        verdicts.append(Verdict(f"max_leverage = {bound:g}", not found, finding, "leverage"))
    if policy.min_cell > 1 and pooled.tally.study.random.any():
        verdicts.append(_judge_random_intercept(policy, pooled))
    return [*verdicts, _judge_sites(policy, pooled)]


def _judge_random_intercept(policy: Policy, pooled: Pooled) -> Verdict:
    """Its fit weighs the sites differently by size, which can tell a few of them apart."""
    sites, by_size = round(pooled.sums["sites"][0]), pooled.sums["small sites"]
    patients = by_size * np.arange(1, len(by_size) + 1)
    lone = (
        is_mixed_linear(pooled.tally.study)
        and ((patients > 0) & (patients < policy.min_cell)).any()
    )
    finding = "a site of one or two patients has no like" if lone else f"{sites:,} sites"
    rule = f"at least {_FEWEST_RANDOM_SITES} sites for a random intercept"
    return Verdict(rule, sites >= _FEWEST_RANDOM_SITES and not lone, finding, "few_for_random")


def _judge_sites(policy: Policy, pooled: Pooled) -> Verdict:
    rule, sites = f"at least {MIN_MASKED_SITES} sites in a sum", round(pooled.sums["sites"][0])
    if policy.min_cell > 1 and (lone := list(pooled.site_columns())):
        finding = f"a level of {' and '.join(lone)} stands for one or two sites"
        return Verdict(rule, False, finding, "too_few_sites")
    finding = f"{counted(sites, 'site')} add to it without being drowned by the prior"
    return Verdict(rule, sites >= MIN_MASKED_SITES, finding, "too_few_sites")


def judge_cells(policy: Policy, tables: Iterator[Count]) -> Verdict:
    """A gate may hold fractions, so nothing is rounded."""
    smallest = ((what, np.where(c > 1e-12, c, np.inf).min(initial=np.inf)) for what, c in tables)
    small = dict.fromkeys(
        f"{what}: {count:.3g}" for what, count in smallest if count < policy.min_cell - 1e-9
    )
    finding = f"too small a count in {'; '.join(small)}" if small else "no count is too small"
    return Verdict(f"min_cell = {policy.min_cell}", not small, finding, "small_cell")

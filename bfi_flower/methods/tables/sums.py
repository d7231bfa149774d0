"""Adds up the tables that were released, and says what their reader must know."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from bfi_flower.methods.tables.estimate import summed_life_table
from bfi_flower.methods.tables.release import ELIGIBILITY, GAPS
from bfi_flower.payload import value_grid
from bfi_flower.payload.blocks import PLAN, Sum
from bfi_flower.payload.fields import FIT, Numbers
from bfi_flower.payload.merger import merger_of
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.plan import PlanTables, Summed
from bfi_flower.results.table_one import is_coarse, turns_on_few
from bfi_flower.study.advice import with_a_trustee
from bfi_flower.study.plan_checks import is_of_all_eligible
from bfi_flower.study.plan_columns import arms, group_count, required_columns
from bfi_flower.study.plan_tables import FLOW_BY_GROUP, Kind, Table, fallbacks, tables_of
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.text import listing


def with_fallbacks(study: Study, sums: Sequence[Sum]) -> tuple[list[Sum], list[str]]:
    """Put each fallback in the place of its table where that is withheld, and name those tables."""
    found, replaced = [], {}
    for each in sums:
        share = dict(each.share)
        for fallback, table in fallbacks(study).items():
            numbers = share.pop((PLAN, fallback), None)
            if numbers and (PLAN, table) not in share:
                share[PLAN, table] = numbers | {_sites(table): numbers[_sites(fallback)]}
                replaced[table] = True
        found.append(Sum(each.sites, share, each.shut))
    return found, list(replaced)


def _sites(block: str) -> str:
    return f"sites of {block}"


def of_main_model(sums: Sequence[Sum]) -> list[Sum]:
    """Return the sums that stand in the main model, and so in the flow."""
    return [each for each in sums if (TOP, FIT) in each.share]


def summed_tables(
    study: Study, sums: Sequence[Sum], with_rows: int | None, replaced: Collection[str]
) -> PlanTables:
    """`with_rows` counts the sites that have any analysed, where others answered too."""
    if is_of_all_eligible(study) and not study.include:  # then those others have patients here
        with_rows = None

    def of_flow(block: str) -> Numbers:
        asked = of_main_model(sums)
        return _total(asked, block) if all((PLAN, block) in x.share for x in asked) else {}

    def by_column(kind: Kind) -> dict[str, Summed]:
        found = {}
        for table in (x for x in tables_of(study) if x.kind is kind and not x.replaces):
            if total := _total(sums, table.block):
                sites = round(total[_sites(table.block)][0])
                found[table.column] = Summed(
                    min(sites, with_rows or sites), _by_group(study, table, total)
                )
        return found

    groups, by_name = None, None
    if sizes := of_flow(FLOW_BY_GROUP):  # a fallback has not counted the eligible
        counts = sizes["counts"].reshape(-1, 2) * [FLOW_BY_GROUP not in replaced, 1]
        groups = Summed(round(sizes[_sites(FLOW_BY_GROUP)][0]), counts)
    if gaps := of_flow(GAPS):
        pairs = zip(required_columns(study), gaps["by column"].tolist(), strict=True)
        by_name = {name: round(count) for name, count in pairs if count}
    eligibility = of_flow(ELIGIBILITY)
    return PlanTables(
        ineligible=round(eligibility["ineligible"][0]) if eligibility else None,
        incomplete=round(gaps["incomplete"][0]) if gaps else None,
        incomplete_by_column=by_name,
        columns=by_column(Kind.COLUMN),
        life=summed_life_table(study, sums, with_rows),
        outcomes=by_column(Kind.OUTCOME),
        medians=by_column(Kind.MEDIAN),
        groups=groups,
    )


def _total(sums: Sequence[Sum], block: str) -> Numbers:
    sent = [each.share[PLAN, block] for each in sums if (PLAN, block) in each.share]
    shared = set.intersection(*map(set, sent)) if sent else set()
    return {name: np.sum([x[name] for x in sent], axis=0) for name in shared}


def _by_group(study: Study, table: Table, total: Numbers) -> np.ndarray:
    """Lay a block's numbers out as `Summed` has them."""
    groups = len(arms(study)) + 1
    if table.kind is not Kind.MEDIAN:
        by_kind = total.get("sums")
        return total["counts"].reshape(groups, -1) if by_kind is None else by_kind.reshape(4, -1).T
    counts = total[value_grid.COUNTS].reshape(group_count(study), -1)
    numbers = np.zeros((groups, counts.shape[1] + 2))
    numbers[: len(counts), :-1] = np.column_stack([counts, total[value_grid.GAPS]])
    numbers[0, -1] = total[value_grid.OFF_GRID][0]
    return numbers


def about_tables(study: Study, plan: PlanTables, replaced: Collection[str]) -> Iterator[Caution]:
    if names := [name for name in replaced if name != FLOW_BY_GROUP]:
        yield Caution(
            Rank.DOUBTFUL,
            f"Of the patients with complete data{merger_of(study).where}, "
            f"and not of all the eligible: {'; '.join(names)}. The others are so few in some "
            f"group or level{merger_of(study).or_else} that the difference "
            "would show their values.",
        )
    if empty := list(dict.fromkeys(_without_values(study, plan))):
        yield Caution(
            Rank.INPUT,
            f"No patient has a value of {listing(empty, 20)}. A site that lacks such a column "
            "still answers, so check its name in the study and in the sites' exports.",
        )
    if coarse := [name for name, x in plan.medians.items() if is_coarse(study, name, x)]:
        yield Caution(
            Rank.DOUBTFUL,
            f"The median and quartiles of {listing(coarse, 20)} may be over a tenth of an sd off, "
            "since their grid is coarse there. Give such a column a center and a scale, near its "
            "mean and sd, under [columns].",
        )
    others = (name for name in plan.medians if name not in coarse)
    if small := [name for name in others if _is_unsure(study, name, plan.medians[name])]:
        yield Caution(
            Rank.NOTE,
            f"The median and quartiles of {listing(small, 20)} may be over a tenth of an sd off. "
            "A few patients are counted at a neighbouring value, which matters in a small group, "
            "or between two common values."
            + with_a_trustee(study, 'With mode = "trustee" only the sum is merged.'),
        )


def _without_values(study: Study, plan: PlanTables) -> Iterator[str]:
    for name, summed in plan.columns.items():
        known = summed.numbers[:, :-1] if study.column(name).levels else summed.numbers[:, :1]
        yield from [name] * (not known.round().any())
    yield from (name for name, x in plan.outcomes.items() if not x.numbers[:, :-1].any())
    yield from (name for name, x in plan.medians.items() if not x.numbers[:, :-2].any())


def _is_unsure(study: Study, name: str, summed: Summed) -> bool:
    """Whether merging or the noise may have moved a quantile by a tenth of an sd."""
    merger, sizes = merger_of(study), summed.numbers[:, :-2].sum(axis=1)
    is_small = ((sizes > 0) & (sizes < merger.few_in_a_group * summed.sites)).any()
    merged = (merger.min_cell - 1) * np.sqrt(merger.tables(summed.sites))
    moved = np.hypot(merged, 2.5 * study.privacy.noise)
    return bool(is_small) or turns_on_few(study, name, summed, moved)

"""Which degrees of the polynomial summary the trustee may open (docs/trustee.md).

Degree k shows the sums of the covariates within each combination of k - 1 categorical columns.
"""

from collections.abc import Iterator

import numpy as np

from bfi_flower.disclosure.pooled import Pooled, judge_cells
from bfi_flower.disclosure.verdict import Verdict
from bfi_flower.payload.kind import Count
from bfi_flower.payload.tally import histograms
from bfi_flower.study.rules import Policy

_NUMBERS_PER_PARAMETER = 3  # so that by default a polynomial has about one number a row
_FEWEST_RANDOM_SITES = 10


def judge_degree(policy: Policy, pooled: Pooled, degree: int, numbers: int) -> list[Verdict]:
    verdicts = []
    is_random = pooled.tally.study.random.any()
    if policy.min_cell > 1 and is_random:
        verdicts.append(_judge_grid(policy, pooled))
    if is_random and pooled.model.family.linear:  # it sends cross-products for each sd, no more
        return verdicts
    if policy.min_cell > 1:
        covariates = pooled.model.formula.covariates
        categorical = [name for name in pooled.categorical if name in covariates]
        cells = judge_cells(policy, _cells(pooled, categorical, degree))
        code = "small_pair" if degree == 3 else "small_triple"
        verdicts.append(Verdict(cells.rule, cells.passed, cells.finding, code))
        numbers_as_levels = (name for name in categorical if not pooled.model.columns[name].levels)
        if uncounted := [name for name in numbers_as_levels if not pooled.sides_agree(name)]:
            finding = f"{' and '.join(uncounted)} has two values, and no levels"
            verdicts.append(Verdict(cells.rule, False, finding, "undeclared_levels"))
    if (most := policy.max_parameters_per_row) is not None:
        few = numbers <= _NUMBERS_PER_PARAMETER * most * pooled.rows
        finding = f"{numbers:,} numbers for {pooled.rows:,} rows"
        verdicts.append(Verdict(f"max_parameters_per_row = {most:g}", few, finding, "many_numbers"))
    if policy.leverage_limit and pooled.has_steep_offset():
        rule, finding = f"max_leverage = {policy.max_leverage:g}", "the offset is too steep"
        verdicts.append(Verdict(rule, False, finding, "leverage"))
    return verdicts


def _cells(pooled: Pooled, categorical: list[str], degree: int) -> Iterator[Count]:
    yield from pooled.crossed(categorical, degree - 1)
    for name in pooled.model.formula.covariates:
        if name not in categorical:  # the products of its functions tell more values apart
            resolved = (degree - 1) * pooled.functions_of(name) + 1
            yield f"a value of {name}", histograms.exposed(pooled.histogram(name), resolved)


def _judge_grid(policy: Policy, pooled: Pooled) -> Verdict:
    """Each sd of the grid weighs the sites differently by size, which can tell a few apart."""
    sites, by_size = round(pooled.sums["sites"][0]), pooled.sums["small sites"]
    patients = by_size * np.arange(1, len(by_size) + 1)
    lone = pooled.model.family.linear and ((patients > 0) & (patients < policy.min_cell)).any()
    finding = "a site of one or two patients has no like" if lone else f"{sites:,} sites"
    rule = f"at least {_FEWEST_RANDOM_SITES} sites for a random intercept"
    return Verdict(rule, sites >= _FEWEST_RANDOM_SITES and not lone, finding, "few_for_random")

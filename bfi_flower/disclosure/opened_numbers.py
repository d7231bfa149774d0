"""How much a trustee may open of a few patients, counted over all parts of a study together.

At a site of one patient, each number that it sends is a known function of that patient's row. A
sum of twenty such, to sixteen digits, can be solved for the twenty rows. So the opened numbers must
be far fewer than the patients' values, and hold no more bits than there are values.
"""

from collections.abc import Sequence

from bfi_flower.channels.manifest import Manifest
from bfi_flower.disclosure.verdict import Verdict
from bfi_flower.methods.polynomial.sizes import shared_terms
from bfi_flower.methods.polynomial.vector import grid
from bfi_flower.payload.blocks import PLAN, Block
from bfi_flower.study.plan_tables import tables_of
from bfi_flower.study.rules import Policy
from bfi_flower.study.views import TOP

_FEWEST_BITS, _ALL_BITS = 4, 45  # the fewest move an estimate of 10 events by 0.02 standard errors


def judge_numbers(
    policy: Policy, manifest: Manifest, opened: Sequence[Block], new: Block, rows: int
) -> list[Verdict]:
    """Whether `new` may be opened beside the earlier blocks. Its set of patients has `rows`."""
    if (most := policy.max_parameters_per_row) is None or not _count(manifest, new):
        return []
    blocks = [x for x in (*opened, new) if _rows_of(manifest, x) == _rows_of(manifest, new)]
    numbers = sum(_count(manifest, each) for each in blocks)
    values = rows * len(set().union(*(_columns(manifest, each) for each in blocks)))
    finding = f"{numbers:,} numbers would be opened of {values:,} values"
    rule = f"max_parameters_per_row = {most:g}"
    return [Verdict(rule, numbers <= most * values, finding, "many_numbers")]


def least_noise(
    policy: Policy, manifest: Manifest, opened: Sequence[Block], model: str, rows: int
) -> float:
    """The noise, in patients, that leaves a model's numbers one bit for each of its values.

    Other models count if they have none but its columns, since those bring no further unknowns.
    A linear model's cross-products are sums of products of the values, whose digits tell no more.
    """
    study = manifest.models[model]
    if policy.max_parameters_per_row is None or study.sends_cross_products:
        return 0.0
    columns = set(study.model.columns)
    blocks = (each for each in opened if each.part != PLAN and _columns(manifest, each) <= columns)
    bits = rows * len(columns) / max(sum(_count(manifest, each) for each in blocks), 1)
    return 2.0 ** -max(bits, _FEWEST_BITS) if bits < _ALL_BITS else 0.0


def _count(manifest: Manifest, block: Block) -> int:
    """The numbers that are opened of a block, other than counts."""
    fields = (f for f in block.fields if not (f.gate or f.trustee_only or f.whole or f.protect))
    count = sum(field.size for field in fields)
    if block.key in manifest.fitted_by_trustee:
        study = manifest.models[block.part]
        d = shared_terms(study)  # a Hessian, a gradient, the start, its errors, the closed forms
        count += d * (d + 1) // 2 + 4 * d + 2 * (len(grid(study)) - 1)
    return count


def _rows_of(manifest: Manifest, block: Block) -> str:
    return TOP if block.part == PLAN else manifest.row_sets[block.part]


def _columns(manifest: Manifest, block: Block) -> set[str]:
    if block.part != PLAN:
        return set(manifest.models[block.part].model.columns)
    own = (table for table in tables_of(manifest.study) if table.block == block.name)
    return {name for table in own for name in table.patients.having}

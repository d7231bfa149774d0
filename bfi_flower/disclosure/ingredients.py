"""The rules on what derived columns are made of, at a site or on a trustee's sum.

They come before the rules on the columns themselves. A narrow ingredient then gets the same refusal
whatever the value of the patient at whom it is aimed.
"""

from collections.abc import Callable, Iterator

import numpy as np

from bfi_flower.disclosure.verdict import Verdict
from bfi_flower.methods.ingredients import PARTS, IngredientSums
from bfi_flower.models.linalg import Array
from bfi_flower.models.triangles import square
from bfi_flower.payload.fields import Numbers
from bfi_flower.study.ingredients import Cell, Needs
from bfi_flower.study.rules import Policy
from bfi_flower.text import listing

_FEWEST = 10  # in a smaller group, honest steps would single out somebody
_PLENTY = 30  # in a smaller group the limit on leverage is nearer to 1, for the same reason
_PATIENTS_PER_STEP = 2 * PARTS  # or else the trustee could solve the products for the rows
_RESOLUTION = 1e-24  # a smaller sum of squares has lost digits under the masks
_ROUNDING = 1e-11


def judge_ingredients(
    policy: Policy, sums: IngredientSums, stage: Callable[[int], Numbers], is_pool: bool
) -> list[Verdict]:
    """Return the rule that fails, if any. `stage` gives the numbers of one of `sums.stages`."""
    for rule, is_on, faults in (
        (f"min_cell = {policy.min_cell}", policy.min_cell > 1, _narrow_cells),
        (f"max_leverage = {policy.max_leverage}", policy.leverage_limit, _isolating_steps),
    ):
        if is_on and (finding := next(faults(policy, sums, stage, is_pool), None)):
            return [Verdict(rule, False, finding, "derived")]
    return []


def _narrow_cells(
    policy: Policy, sums: IngredientSums, stage: Callable[[int], Numbers], is_pool: bool
) -> Iterator[str]:
    counts = stage(0)
    table = counts["cells"].reshape(sums.groups, len(sums.ingredients.cells))
    table = table[counts["patients"] > 0]
    for cell, found, sites in zip(sums.ingredients.cells, table.T, counts["sites"], strict=True):
        if cell.needs is Needs.SOME_IN_POOL and not is_pool:
            continue
        if (found[(found > 0) | (cell.needs is not Needs.NONE_OR_SOME)] < policy.min_cell).any():
            yield f"too few patients {_words(sums, cell)}"
        if is_pool and sites == 1 and found.sum() >= policy.min_rows:
            yield f"all patients who {_words(sums, cell)} are at one site"


def _words(sums: IngredientSums, cell: Cell) -> str:
    derived = sums.study.derive[cell.column]
    if cell.source:
        criterion = derived.criteria[cell.source].describe(cell.source)
        return f"{'meet' if cell.value else 'miss'} the criterion of {cell.column} that {criterion}"
    return f"have {cell.column} = {(derived.made_levels or '01')[cell.value]}"


def _isolating_steps(
    policy: Policy, sums: IngredientSums, stage: Callable[[int], Numbers], is_pool: bool
) -> Iterator[str]:
    """No combination of the steps may rest on one patient, nor almost wholly on two."""
    if not (steps := sums.ingredients.steps):
        return
    sizes = stage(0)["patients"]
    names = listing(dict.fromkeys(name for step in steps for name in step.columns))
    if is_pool and (sizes[sizes > 0] < _PATIENTS_PER_STEP * (len(steps) + 1)).any():
        yield f"a group has too few patients for the arithmetic on {names}"
    numbers = stage(1)
    products = square(numbers["products"].reshape(sums.groups, PARTS, -1), len(steps) + 1)
    squares = np.einsum("gpii->i", products)[1:]
    is_lost = any(
        x < _RESOLUTION and step.operation for step, x in zip(steps, squares, strict=True)
    )
    if numbers["too large"].any() or (is_lost and sizes.any()):
        yield f"a step of the arithmetic on {names} is zero for all patients, or too large"
    # All patients come first, and then each group that is large enough to be judged by itself.
    judged = [sizes.sum(), *(sizes * (sizes >= _FEWEST))], [products.sum(axis=0), *products]
    for k, span in enumerate(spans := sums.ingredients.spans):
        # Honest columns with the same sources nearly follow from each other, so they get more room.
        rest = (1 - (policy.leverage_limit or 0)) ** (1 if k < len(sums.ingredients.alone) else 2)
        found = numbers["isolation"].reshape(len(spans), -1)[k]
        for isolation, n, parts in zip(found, *judged, strict=True):
            stands_out = n and isolation * rest ** max(1, _PLENTY / n) > 1
            if stands_out and (not is_pool or _is_uneven(parts[:, span][..., span], rest)):
                yield f"the arithmetic on {names} singles out one or two patients"


def _is_uneven(parts: Array, rest: float) -> bool:
    """Whether one part holds all but `rest` of some combination's squares, or under `rest`²."""
    total = parts.sum(axis=0)
    unit = np.sqrt(np.diag(total).clip(_RESOLUTION))
    strengths, directions = np.linalg.eigh(total / np.outer(unit, unit))
    kept = strengths > _ROUNDING
    whitening = directions[:, kept] / np.sqrt(strengths[kept]) / unit[:, None]
    shares = np.linalg.eigvalsh(whitening.T @ parts @ whitening)
    return bool(shares.max() > 1 - rest or shares.min() < rest**2)

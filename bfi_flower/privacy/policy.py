"""A site's disclosure rules (docs/privacy.md)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from bfi_flower.errors import PrivacyError
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.piecewise import Piecewise
from bfi_flower.study.design import Values
from bfi_flower.study.model import Model
from bfi_flower.study.settings import Section

_PRESETS: dict[str, dict[str, Any]] = {
    "strict": {"min_rows": 30, "min_cell": 5, "pairs": True, "max_parameters_per_row": 0.1},
    "none": {"min_rows": 1, "min_cell": 1, "pairs": False, "max_parameters_per_row": None},
}


class Policy(Section):
    """A preset, with any rule set otherwise."""

    preset: Literal["default", "strict", "none"] = "default"
    min_rows: int = Field(default=10, ge=1)
    min_cell: int = Field(default=3, ge=1)
    pairs: bool = False
    max_parameters_per_row: float | None = Field(default=0.33, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, given: Any) -> Any:
        given = {"preset": given} if isinstance(given, str) else given
        if not isinstance(given, Mapping):
            return given
        return {**_PRESETS.get(str(given.get("preset")), {}), **given}


@dataclass(frozen=True)
class Verdict:
    """`finding` holds counts, so it stays at the site."""

    rule: str
    passed: bool
    finding: str
    code: str


def judge(policy: Policy, model: Model, values: Values, X: Array) -> list[Verdict]:
    n, d = len(X), len(model.terms)
    rule = f"min_rows = {policy.min_rows}"
    verdicts = [Verdict(rule, n >= policy.min_rows, f"{n:,} complete rows", "too_few_rows")]
    if policy.min_cell > 1:
        cells = [
            (int(c[c > 0].min()), what) for what, c in _cells(policy, model, values, X) if c.any()
        ]
        small = [f"{what}: {count}" for count, what in cells if count < policy.min_cell]
        finding = f"the smallest count is {min(cells)[0]:,}" if cells else "nothing is counted"
        rule = f"min_cell = {policy.min_cell}" + (", for pairs too" if policy.pairs else "")
        if small:
            finding = f"too small a count in {'; '.join(small)}"
        verdicts.append(Verdict(rule, not small, finding, "small_cell"))
    if (most := policy.max_parameters_per_row) is not None:
        rule, finding = f"max_parameters_per_row = {most:g}", f"{d} parameters for {n:,} rows"
        verdicts.append(Verdict(rule, d <= most * n + 1e-9, finding, "too_many_parameters"))
    return verdicts


def enforce(verdicts: list[Verdict]) -> None:
    if failed := [verdict for verdict in verdicts if not verdict.passed]:
        faults = "; ".join(f"{verdict.rule} ({verdict.finding})" for verdict in failed)
        raise PrivacyError(
            f"The site's policy refuses this release: {faults}. Ask the coordinator for a smaller "
            "model or merged levels, or change [policy] in the site file.",
            code=failed[0].code,
        )


def _cells(
    policy: Policy, model: Model, values: Values, X: Array
) -> Iterator[tuple[str, np.ndarray]]:
    """Every table of counts that a fit exposes."""
    kinds: dict[str, Index] = {}
    for name, column in model.columns.items():
        if column.levels:
            kinds[name] = values[name].astype(np.intp)
        elif name not in model.times and (sides := _two_valued(values[name])) is not None:
            kinds[name] = sides
    for name, kind in kinds.items():
        events = name == model.outcome and model.binary
        yield f"{'the events or non-events' if events else 'a value'} of {name}", np.bincount(kind)
    y = values[model.outcome]
    if model.family == "poisson":
        yield f"the rows with an event of {model.outcome}", np.array([np.count_nonzero(y)])
    if isinstance(model.baseline, Piecewise):
        stop = values[model.times[-1]] / model.time_scale
        yield "the events in one piece", model.baseline.counts(stop[y > 0])
        yield "the patients at risk in the last pieces", model.baseline.counts(stop)[::-1].cumsum()

    crossed: set[tuple[str, ...]] = set(combinations(kinds, 2) if policy.pairs else ())
    for term in model.formula.terms:
        crossed.add(tuple(name for name in kinds if name in {factor.column for factor in term}))
    for names in sorted(names for names in crossed if len(names) > 1):
        cell = np.zeros(len(y), dtype=np.intp)
        for name in names:
            cell = np.unique(cell * (kinds[name].max() + 1) + kinds[name], return_inverse=True)[1]
        yield f"a combination of {' and '.join(names)}", np.bincount(cell)
    for name, parts, x in zip(model.design.names, model.design.products, X.T, strict=True):
        if len(parts) > 1 or (parts and parts[0].factor.kind == "rcs"):
            yield f"the rows where {name} is not zero", np.array([np.count_nonzero(x)])


def _two_valued(x: Array) -> Index | None:
    """Which of its two values each row has, if the column has no more than two."""
    if len(set(x[:8].tolist())) > 2:
        return None
    differs = x != x[0]
    others = x[differs]
    return differs.astype(np.intp) if (others == others[:1]).all() else None

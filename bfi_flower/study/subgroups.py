"""Turns `subgroups` under [describe] into further models.

Each column gives the main model with that column and its interaction with `by`. From there on it is
an entry of [models] like any other, so the rules, the ledgers, the noise and `confirm` cover it.
"""

import re
from collections.abc import Mapping

from bfi_flower.study.formula import Factor, parse_formula
from bfi_flower.study.plan import Describe, FurtherModel


def model_names(describe: Describe) -> dict[str, str]:
    """Map the name of each model that `subgroups` makes to its column."""
    names: dict[str, str] = {}
    for k, column in enumerate(describe.subgroups, 1):
        plain = re.sub(r"[^\w .,()+-]", "_", column)[:45]
        name = f"subgroup {plain}"
        names[name if name not in names else f"{name} ({k})"] = column
    return names


def with_subgroup_models(
    given: Mapping[str, FurtherModel], formula: str, describe: Describe
) -> dict[str, FurtherModel]:
    """Return [models], followed by those of `subgroups`. `check_subgroups` finds their faults."""
    models = dict(given)
    for name, column in model_names(describe).items():
        entry = _entry(formula, describe.by or "", column)
        if models.setdefault(name, entry) != entry:
            raise ValueError(f"{name!r} is the name of a model that subgroups makes. Rename yours.")
    return models


def _entry(formula: str, by: str, column: str) -> FurtherModel:
    """It has rows of its own, so that gaps in the column cost no other model a patient."""
    is_stratum = Factor(column) in parse_formula(formula).strata  # and so has no effect to estimate
    added = f"{_spelled(by)}{':' if is_stratum else ' * '}{_spelled(column)}"
    return FurtherModel(formula=f"{formula.rstrip()} + {added}", rows="analysed")


def _spelled(column: str) -> str:
    return column if re.fullmatch(r"[A-Za-z]\w*", column) else f"`{column}`"

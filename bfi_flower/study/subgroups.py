"""Turns `subgroups` under [describe] into further models.

Each column gives the main model with that column and its interaction with `by`. From there on it is
an entry of [models] like any other, so the rules, the ledgers, the noise and `confirm` cover it.
"""

import re
from collections.abc import Mapping
from typing import Any

from bfi_flower.errors import StudyError
from bfi_flower.study.derive import Derive
from bfi_flower.study.formula import Factor, parse_formula
from bfi_flower.study.plan import Criterion, Describe, FurtherModel
from bfi_flower.study.sections import Column


def model_names(describe: Describe) -> dict[str, str]:
    """Map the name of each model that `subgroups` makes to its column."""
    names: dict[str, str] = {}
    for k, column in enumerate(describe.subgroups, 1):
        plain = re.sub(r"[^\w .,()+-]", "_", column)[:45]
        name = f"subgroup {plain}"
        names[name if name not in names else f"{name} ({k})"] = column
    return names


def with_subgroup_models(
    given: Mapping[str, FurtherModel], keys: Mapping[str, Any]
) -> dict[str, FurtherModel]:
    """Return [models], followed by those of `subgroups`. `keys` are the study's other keys.

    A column for which no model can be written gets none, and `check_subgroups` then says why.
    """
    models = dict(given)
    if not {"formula", "derive", "columns", "include", "describe"} <= keys.keys():
        return models  # one of them is faulty, and has its own message
    for name, column in model_names(keys["describe"]).items():
        try:
            entry = _entry(keys, column)
        except StudyError:
            continue
        if models.setdefault(name, entry) != entry:
            raise ValueError(f"{name!r} is the name of a model that subgroups makes. Rename yours.")
    return models


def _entry(keys: Mapping[str, Any], column: str) -> FurtherModel:
    """A column that can be missing gets rows of its own, so its gaps cost no other model any."""
    main, by = parse_formula(keys["formula"]), keys["describe"].by
    sign = ":" if Factor(column) in main.strata else " * "  # a stratum has no effect of its own
    formula = f"{keys['formula'].rstrip()} + {_spelled(by or '')}{sign}{_spelled(column)}"
    levels = keys["columns"].get(column, Column()).levels
    if not levels or _follows_from({*main.columns, *keys["include"]}, column, keys["derive"]):
        return FurtherModel(formula=formula)
    return FurtherModel(formula=formula, include={column: Criterion(levels=levels)})


def _spelled(column: str) -> str:
    return column if re.fullmatch(r"[A-Za-z]\w*", column) else f"`{column}`"


def _follows_from(known: set[str], column: str, derive: Derive) -> bool:
    """Whether a patient who has the `known` columns has this one too."""
    seen = set()
    while column not in known and column not in seen and column in derive:
        seen.add(column)
        if not (source := derive[column].source):
            return set(derive[column].criteria or [column]) <= known
        column = source
    return column in known

"""The rules for a plan as a whole: which models may leave together (docs/methods/disclosure.md).

A site judges its own rows by these, and a trustee the sum of the tallies.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from bfi_flower.channels.manifest import Manifest
from bfi_flower.disclosure.pooled import judge_cells
from bfi_flower.disclosure.verdict import Verdict, failed
from bfi_flower.models.linalg import Array
from bfi_flower.models.overlaps import novelty
from bfi_flower.payload.blocks import Block
from bfi_flower.payload.fields import Numbers
from bfi_flower.study.model_rows import ONE_PATIENT
from bfi_flower.study.rules import Policy
from bfi_flower.study.views import TOP, View, columns_of, spoken

Judge = Callable[[View], list[Verdict]]  # no verdicts for a difference that has no rows


def judge_models(
    manifest: Manifest, policy: Policy, judge: Judge, overlaps: Array | None
) -> dict[str, list[Verdict]]:
    """The rules that each model fails, alone or with the earlier models that pass."""

    @cache
    def faults(view: View) -> list[Verdict]:
        found = failed(judge(view))
        if view.is_own:
            return found
        return [replace(v, finding=f"{view.name}: {v.finding}", code="overlap") for v in found]

    outcome: dict[str, list[Verdict]] = {}
    for view in (view for view in manifest.views if view.is_own):
        (name,) = view.models
        earlier = [other for other, found in outcome.items() if not found]
        outcome[name] = (
            faults(view)
            or _judge_overlaps(manifest, policy, overlaps, earlier, name)
            or _judge_differences(manifest, faults, earlier, name)
            or _judge_together(manifest, faults, earlier, name)
            or _judge_same_patients(manifest, faults, overlaps, earlier, name)
        )
    return outcome


def judge_gates(policy: Policy, block: Block, numbers: Numbers) -> list[Verdict]:
    """The rules that a block's own tables of counts fail."""
    if policy.min_cell == 1:
        return []
    gates, verdicts = [field for field in block.fields if field.gate], []
    for code in dict.fromkeys(field.code for field in gates):
        tables = ((f.meaning, f.exposed(numbers[f.name])) for f in gates if f.code == code)
        verdicts.append(replace(judge_cells(policy, tables), code=code))
    return failed(verdicts)


def _judge_overlaps(
    manifest: Manifest, policy: Policy, overlaps: Array | None, earlier: list[str], name: str
) -> list[Verdict]:
    """Adding and subtracting sets of rows, and of events, must not leave just a few patients."""
    if overlaps is None or name == TOP:
        return []
    sets = manifest.sets
    for known, new in sets.comparisons(name, earlier):
        order = [*known, *new]
        left = novelty(overlaps[np.ix_(order, order)])[len(known) :]
        if ((left > 0) & (left <= policy.min_cell - 1 + 1e-9)).any():
            finding = f"the patients or events of {spoken(name)} nearly follow from other parts'"
            return [Verdict(f"min_cell = {policy.min_cell}", False, finding, "overlap")]
    if name in sets.own:
        return []
    everyone, own = sets.of_model[TOP][0], sets.of_model[name][0]
    if 0 < (rest := round(overlaps[everyone, everyone] - overlaps[own, own])) < policy.min_rows:
        finding = f"{spoken(name)} leaves out only {rest} of the analysed patients"
        return [Verdict(f"min_rows = {policy.min_rows}", False, finding, "overlap")]
    return []


def _judge_differences(
    manifest: Manifest, faults: Judge, earlier: list[str], name: str
) -> list[Verdict]:
    rows = manifest.row_sets
    pairs = {(name, rows[other]) for other in earlier} | {(other, rows[name]) for other in earlier}
    views = (view for view in manifest.views if (*view.models, view.other) in pairs)
    return next(filter(None, map(faults, views)), [])


def _judge_together(
    manifest: Manifest, faults: Judge, earlier: list[str], name: str
) -> list[Verdict]:
    """Some design that passes must hold the columns of all the models on these rows."""
    rows, models = manifest.row_sets, manifest.models

    def columns(names: list[str] | tuple[str, ...]) -> frozenset[object]:
        return frozenset().union(*(columns_of(models[each]) for each in names))

    needed = columns([other for other in (*earlier, name) if rows[other] == rows[name]])
    found = _too_many(name)
    for view in manifest.views:
        covers = view.other is None and needed <= columns(view.models)
        if covers and rows[view.models[0]] == rows[name] and not (found := faults(view)):
            break
    return found


def _judge_same_patients(
    manifest: Manifest, faults: Judge, overlaps: Array | None, earlier: list[str], name: str
) -> list[Verdict]:
    """Models whose rows are chosen differently, but are the same here, are judged together too."""
    if overlaps is None or manifest.study.privacy.noise >= ONE_PATIENT:
        return []
    sets, models = manifest.sets.of_model, manifest.models
    for other in earlier:
        i, j = sets[other][0], sets[name][0]
        theirs, ours = columns_of(models[other]), columns_of(models[name])
        is_same = i != j and overlaps[i, i] == overlaps[j, j] == overlaps[i, j]
        if is_same and not (ours <= theirs or theirs <= ours):
            view = next((each for each in manifest.views if each.models == (other, name)), None)
            if found := faults(view) if view else _too_many(name):
                return found
    return []


def _too_many(name: str) -> list[Verdict]:
    finding = f"the columns of {spoken(name)} and of the other models are too many to be judged"
    return [Verdict("the plan as a whole", False, finding, "overlap")]

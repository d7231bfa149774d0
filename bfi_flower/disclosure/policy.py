"""A site's disclosure rules (docs/methods/disclosure.md): before the fit, and after it."""

import numpy as np

from bfi_flower.disclosure.isolation import (
    design_columns,
    judge_leverage,
    judge_share,
    unweighted_columns,
)
from bfi_flower.disclosure.silence import judge_audible
from bfi_flower.disclosure.verdict import Verdict, judge_parameters, judge_rows
from bfi_flower.families.base import RowWeights
from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.payload.cells import pair_cells
from bfi_flower.recipe import recipe_for
from bfi_flower.study.design import Values
from bfi_flower.study.merging import level_counts, rare_level_advice
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study


def judge(policy: Policy, study: Study, values: Values, X: Matrix) -> list[Verdict]:
    """The rules that need no fit."""
    n = by_patient(values).n
    verdicts = [judge_rows(policy, n)]
    if policy.min_cell > 1:
        verdicts.append(_judge_cells(policy, study, values, X))
    verdicts += judge_parameters(policy, len(study.terms), n)
    # Too few rows, or a small cell, bring a high leverage with them, which would tell nothing new.
    if policy.leverage_limit and all(verdict.passed for verdict in verdicts):
        verdicts.append(judge_leverage(policy, unweighted_columns(study, values, X)))
    return verdicts


def judge_fit(
    policy: Policy, study: Study, values: Values, X: Matrix, fit: SiteFit
) -> list[Verdict]:
    """The rules on the weights that the fit gives its rows, in each sum that is released."""
    if not policy.leverage_limit:
        return []
    model, verdicts, curvature = study.model, [], None
    with np.errstate(all="ignore"):
        weights = model.row_weights(values, X, fit.theta_hat)
    if weights:
        verdicts += _judge_estimate(policy, study, values, X, weights)
        curvature = weights.curvature
    for name, weighting in recipe_for(study).release.weightings.items():
        each = np.abs(weighting(values, np.asarray(X), fit))
        verdicts.append(judge_leverage(policy, design_columns(study, values, X), each, name))
    if study.hides_sites:
        verdicts.append(judge_audible(study, values, X, fit, curvature))
    return verdicts


def _judge_cells(policy: Policy, study: Study, values: Values, X: Matrix) -> Verdict:
    tables = list(recipe_for(study).release.counts(values, X))
    if policy.pairs:
        tables += pair_cells(study.model, values)
    cells = dict.fromkeys((what, int(c[c > 0].min())) for what, c in tables if c.any())
    small = [(what, count) for what, count in cells if count < policy.min_cell]
    rule = f"min_cell = {policy.min_cell}" + (", for pairs too" if policy.pairs else "")
    if not small:
        least = min((count for _, count in cells), default=0)
        finding = f"the smallest count is {least:,}" if cells else "nothing is counted"
        return Verdict(rule, True, finding, "small_cell")
    finding = "too small a count in " + "; ".join(f"{what}: {count}" for what, count in small)
    columns = dict.fromkeys(name for what, _ in small for name in getattr(what, "columns", ()))
    advice = rare_level_advice(study, level_counts(study, [values]), policy.min_cell)
    return Verdict(rule, False, finding, "small_cell", tuple(columns), tuple(advice))


def _judge_estimate(
    policy: Policy, study: Study, values: Values, X: Matrix, weights: RowWeights
) -> list[Verdict]:
    model, columns = study.model, design_columns(study, values, X)
    for part in weights.baseline:
        columns = columns.plus(
            part, [(model.times[-1] if model.times else model.outcome,)] * part.shape[1]
        )
    offsets = [factor.column for factor in model.formula.offsets]
    verdict = judge_leverage(policy, columns, weights.curvature, "A_hat")
    if not verdict.passed:
        return [verdict]
    if weights.residuals.any() and not weights.curvature.any():
        finding = "every row is predicted with certainty, so theta_hat sums the exceptions"
        return [Verdict(verdict.rule, False, finding, "leverage", tuple(offsets))]
    return (
        judge_share(policy, columns.patients.sums(weights.curvature), "A_hat", offsets)
        or judge_share(
            policy, columns.patients.sums(np.abs(weights.residuals)), "theta_hat", offsets
        )
        or [verdict]
    )

"""The rules against a design, or weights, that isolate a patient whom no count shows."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bfi_flower.disclosure.leverage import Leverage
from bfi_flower.disclosure.verdict import Verdict
from bfi_flower.models.by_patient import ByPatient, by_patient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.study.design import Product, Values
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.text import counted, listing

_TAKES_PART = 0.2  # a column is named if it adds this share of the most that any column adds


class Columns(NamedTuple):
    """The columns whose products a release sums, and the study's columns behind each."""

    parts: list[Matrix]
    sources: list[tuple[str, ...]]
    patients: ByPatient
    weights: Array | None = None  # in an unweighted sum, where a patient's row may have been split

    def plus(self, part: Array, sources: Iterable[tuple[str, ...]]) -> "Columns":
        return self._replace(parts=[*self.parts, part], sources=[*self.sources, *sources])


def design_columns(study: Study, values: Values, X: Matrix) -> Columns:
    """With a constant, which a baseline hazard or a mean brings in where the formula has none.

    Strata bring in a constant each.
    """
    design = study.model.design
    columns = Columns([X], _sources(design.products), by_patient(values))
    if (strata := design.strata_columns(values)) is not None:
        sources = tuple(factor.column for factor in design.formula.strata)
        columns = columns.plus(strata.astype(float), [sources] * strata.shape[1])
    return columns if design.constant else columns.plus(np.ones(len(X)), [()])


def unweighted_columns(study: Study, values: Values, X: Matrix) -> Columns:
    """With the outcome, since a strong prior gives X'y in any family, and the moments' columns."""
    model, columns = study.model, design_columns(study, values, X)
    spells = model.spells(values)
    if spells.repeats:
        columns = columns._replace(weights=spells.spread(np.ones(spells.n)))
    y = model.response_less_offset(values) if model.measured else model.response(values)
    if model.family.is_ordered:  # the cuts give X'y for each level
        at_level = y[:, None] == np.arange(1, len(model.outcome_levels))
        columns = columns.plus(at_level.astype(float), [(model.outcome,)] * at_level.shape[1])
    else:
        columns = columns.plus(spells.to_rows(spells.sums(y)), [(model.outcome,)])
    if study.moment_columns.stand_in and (more := study.moment_columns.products[X.shape[1] :]):
        columns = columns.plus(model.design.matrix(values, len(X), more), _sources(more))
    return columns


def judge_leverage(
    policy: Policy, columns: Columns, weights: Array | None = None, weighted: str = ""
) -> Verdict:
    """No combination of the columns may rest on one patient, nor wholly on under `min_cell`."""
    limit, few = policy.leverage_limit, policy.min_cell - 1
    assert limit is not None
    rule = f"max_leverage = {limit:g}" + (f", weighted as in {weighted}" if weighted else "")
    leverage = Leverage(
        columns.parts, columns.weights if weights is None else weights, columns.patients
    )
    found = leverage.of_patients(exact_above=min(limit, 0.99 / max(few, 1)))
    patient = int(found.argmax())
    if found[patient] > limit:
        fault = f"singles out one patient, with a leverage of {found[patient]:.2f}"
    elif weights is None and (group := leverage.smallest_group(found, few)):
        patient, fault = group[0], f"is zero for all but {counted(len(group), 'patient')}"
    else:
        return Verdict(rule, True, f"no patient has more than {found[patient]:.2f}", "leverage")
    shares = leverage.combination(patient)
    taking_part = np.flatnonzero(shares >= _TAKES_PART * shares.max())
    names = tuple(dict.fromkeys(name for j in taking_part for name in columns.sources[j]))
    finding = f"a combination of the terms {f'of {listing(names)} ' if names else ''}{fault}"
    return Verdict(rule, False, finding, "leverage", names)


def judge_share(policy: Policy, weights: Array, what: str, blame: Sequence[str]) -> list[Verdict]:
    """A failure if fewer than `min_cell` patients hold nearly all of the patients' `weights`."""
    limit, few = policy.leverage_limit, min(max(policy.min_cell - 1, 1), len(weights))
    assert limit is not None
    if np.partition(weights, -few)[-few:].sum() <= limit * weights.sum():
        return []
    finding = f"{what} rests on {counted(few, 'patient')} at most"
    return [Verdict(f"max_leverage = {limit:g}", False, finding, "leverage", tuple(blame))]


def _sources(products: Iterable[Product]) -> list[tuple[str, ...]]:
    return [tuple(part.factor.column for part in product) for product in products]

"""One Wald test for each group of terms that only has a meaning as a whole."""

from typing import NamedTuple

from bfi_flower.results.record import Record
from bfi_flower.results.standardized import monomial
from bfi_flower.results.wald import WaldTest, all_zero
from bfi_flower.study.design import Part
from bfi_flower.study.formula import Factor
from bfi_flower.study.model import Model


class Joint(NamedTuple):
    """A spline, a polynomial or an interaction."""

    columns: tuple[str, ...]
    terms: list[str]
    is_curve: bool  # if so, no single coefficient is an effect
    test: WaldTest


def curved_columns(model: Model) -> dict[str, str]:
    """Each column that the model has under a spline or a power, and which of the two."""
    factors = [factor for term in model.formula.terms for factor in term]
    powers = {factor.column: "polynomial" for factor in factors if factor.kind == "power"}
    return powers | {factor.column: "spline" for factor in factors if factor.kind == "rcs"}


def joint_tests(record: Record) -> list[Joint]:
    """In the order of the terms. A group with a term that differs between sites has none."""
    model, curved = record.study.model, curved_columns(record.study.model)
    groups: dict[frozenset[str], list[int]] = {}
    for j, parts in enumerate(model.design.products):
        groups.setdefault(frozenset(part.factor.column for part in parts), []).append(j)
    found = []
    for columns, places in groups.items():
        is_curve = not columns.isdisjoint(curved)
        if (is_curve or len(columns) > 1) and not any(record.study.varies_by[j] for j in places):
            in_order = dict.fromkeys(x.factor.column for x in model.design.products[places[0]])
            terms = [model.terms[j] for j in places]
            found.append(Joint(tuple(in_order), terms, is_curve, all_zero(record, terms)))
    return found


def nonlinearity(record: Record, column: str) -> WaldTest | None:
    """The test that a shared curve is a straight line, if the model holds that line."""
    design, x = record.study.model.design, (Part(Factor(column)), 1)
    own = {
        name: monomial(parts)
        for name, parts in zip(design.names, design.products, strict=True)
        if any(part.factor.column == column for part in parts)
    }
    bent = [name for name, powers in own.items() if x not in powers]
    return all_zero(record, bent) if 0 < len(bent) < len(own) else None

"""A plan's further models, and Wald tests between those that are nested."""

from collections.abc import Callable, Mapping
from itertools import permutations
from typing import TypeVar

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.results.record import Record
from bfi_flower.results.standardized import monomial
from bfi_flower.results.wald import WaldTest, all_zero
from bfi_flower.study.model import Model
from bfi_flower.text import suggest

T = TypeVar("T")


class Models(dict[str, T]):
    """The further models, each wrapped. The error for one that is absent says why it is."""

    def __init__(self, record: Record, wrap: Callable[[Record], T]) -> None:
        super().__init__({name: wrap(each) for name, each in record.models.items()})
        self._record = record

    def __missing__(self, name: str) -> T:
        further(self._record, name)
        raise KeyError(name)

    def __repr__(self) -> str:
        return f"<results of {list(self)}>"


def further(record: Record, name: str | None) -> Record:
    """The model of that name, or for None the main one."""
    if name is None:
        return record
    if name in record.withheld:
        raise PrivacyError(f"The model {name!r} has no result: {why_withheld(record, name)}")
    if name not in record.models:
        choices = suggest(name, record.models) if record.models else "Add it under [models]."
        raise StudyError(f"The result has no model {name!r}. {choices}")
    return record.models[name]


def why_withheld(record: Record, name: str) -> str:
    return record.withheld[name].rstrip(".") + "."


def compare(one: Record, other: Record) -> WaldTest:
    """That the larger model's extra terms are all zero."""
    smaller, larger = sorted((one, other), key=lambda each: len(each.study.terms))
    if obstacle := _obstacle(smaller, larger):
        raise StudyError(f"These models cannot be compared: {obstacle}.")
    extra = extra_terms(smaller.study.model, larger.study.model)
    return all_zero(larger, [larger.study.terms[j] for j in extra])


def all_nested(record: Record) -> dict[tuple[str | None, str | None], WaldTest]:
    """By the smaller model's name and the larger's, for each pair that can be compared."""
    models: dict[str | None, Record] = {None: record}
    models.update(record.models.items())
    return {
        (a, b): compare(models[a], models[b])
        for a, b in permutations(models, 2)
        if not _obstacle(models[a], models[b])
    }


def nearest_nested(models: Mapping[str, Record]) -> dict[tuple[str, str], WaldTest]:
    """Each model against the largest of those that are nested in it, by their two names."""
    tests = {}
    for name, larger in models.items():
        inside = {k: len(x.study.terms) for k, x in models.items() if not _obstacle(x, larger)}
        for smaller in (k for k, size in inside.items() if size == max(inside.values())):
            tests[smaller, name] = compare(models[smaller], larger)
    return tests


def _meanings(model: Model) -> list[object]:
    """For each term, what is equal where two models have the same column."""
    columns: list[object] = [monomial(parts) for parts in model.design.products]
    return [*columns, *model.terms[len(columns) :]]


def extra_terms(smaller: Model, larger: Model) -> list[int]:
    shared = _meanings(smaller)
    return [j for j, each in enumerate(_meanings(larger)) if each not in shared]


def _obstacle(smaller: Record, larger: Record) -> str | None:
    a, b = smaller.study, larger.study
    rows = [(each.study.include, each.n, each.included) for each in (smaller, larger)]
    if rows[0] != rows[1]:
        return "they rest on different patients, by their eligibility or by what sites withheld"
    kinds = [
        (each.family, each.model.formula.outcome, set(each.model.formula.offsets), each.survival)
        for each in (a, b)
    ]
    if kinds[0] != kinds[1] or set(a.model.formula.strata) != set(b.model.formula.strata):
        return "they differ in family, outcome, offset or baseline"
    inner, outer = _meanings(a.model), _meanings(b.model)
    if not set(inner) < set(outer):
        return "one must have all the terms of the other, and more"
    shared, extra = [outer.index(each) for each in inner], extra_terms(a.model, b.model)
    if [b.varies_by[j] for j in shared] != list(a.varies_by) or (
        b.random[shared] != a.random
    ).any():
        return "their common terms vary differently between sites"
    if (b.random | b.hidden_terms)[extra].any():
        return "an extra term is random, or is per site and so hidden by the masks"
    return None

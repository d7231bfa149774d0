"""The part of `site check` that shows all that a steward signs, and what is unusual in it."""

import json
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from bfi_flower.study.arithmetic import Node
from bfi_flower.study.derive import Derive, described, needed, sources
from bfi_flower.study.design import Values
from bfi_flower.study.plan_columns import export_columns, required_columns, subgroup_columns
from bfi_flower.study.study import Study
from bfi_flower.text import listing, printable

_SHOWN_ELSEWHERE = ("name", "family", "formula", "coordinator", "sites", "derive")
_MEANINGS = {
    "errors": "Standard errors",
    "id": "Patient id, which never leaves",
    "columns": "Column",
    "include": "Eligible by",
    "describe": "Tables of patients",
    "models": "Further model",
    "anchor": "Coefficients at which the model is evaluated",
    "heterogeneity": "Terms that vary between sites",
}
_LINE_FOR_EACH = ("columns", "include", "models")

_STRONG_PRIOR = 100  # an sd of 0.1
_HIGH_POWER = 3
_CLOSE_KNOTS = 0.2  # of the column's sd at this site
_CLOSE_CUTS = 0.02  # of their size
_FAR_NUMBER = 1e4
_FAR_SCALE = 30
_STEEP = 10  # in the linear predictor: odds of 20,000 to 1


def signed_settings(study: Study, site: str) -> list[str]:
    """Made from the study's own keys, so that a new key cannot be left out."""
    settings = study.settings()
    settings["prior"] = {"precision": study.prior.precision, **settings.get("prior", {})}
    if study.has_trustee:  # its key is shown by fingerprint, with those who can open the payload
        settings["trustee"] = study.trustee.rules.model_dump(exclude={"pooled"})
    lines = [
        f"Model: {study.family}, {printable(study.formula)}",
        f"Columns read: {listing(export_columns(study), 1000)}",
        *(f"Made here: {line}" for line in described(study.derive)),
    ]
    for key, value in settings.items():
        title = _MEANINGS.get(key, key.replace("_", " ").capitalize())
        if key in _LINE_FOR_EACH:
            lines += [f"{title} {printable(name)}: {_spelled(x)}" for name, x in value.items()]
        elif key not in _SHOWN_ELSEWHERE:
            lines.append(f"{title}: {_spelled(value)}")
    lines += [
        f"Values of {printable(name)} that {_effect_of_gap(study, name)}: "
        f"{listing(column.missing, 100)}"
        for name, column in export_columns(study).items()
        if column.missing
    ]
    if attributes := {key: x for key, x in study.sites.get(site, {}).items() if key != "key"}:
        lines.append(f"This site's attributes: {_spelled(attributes)}")
    return lines


def _effect_of_gap(study: Study, column: str) -> str:
    if column in required_columns(study):
        return "drop a row"
    if column in subgroup_columns(study):
        return "keep a row out of a subgroup"
    if any(column in each.inputs for each in study.derive.values()):
        return "count as missing in the columns that are made from it"
    return "count as missing in the tables of patients"


def _spelled(value: Any, nested: bool = False) -> str:
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{printable(key)} = {_spelled(x, True)}" for key, x in value.items())
        return f"{{ {pairs} }}" if nested else pairs or "as it stands"
    if isinstance(value, list):
        return f"[{', '.join(_spelled(each, True) for each in value)}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return printable(json.dumps(value, ensure_ascii=False))


def unusual(study: Study, values: Values) -> list[str]:
    """What an ordinary study seldom has, and a hostile one needs. `values` may be empty."""
    found = [*_unusual_settings(study), *_unusual_columns(study, values)]
    found += dict.fromkeys(map(printable, _unusual_definitions(study)))
    for name, further in study.further.items():
        notes = [note for note in _unusual_settings(further) if note not in found]
        found += [f"Model {printable(name)}: {note}" for note in notes]
    return found


def _unusual_settings(study: Study) -> Iterator[str]:
    priors = [study.combined_prior, *map(study.site_prior, ["", *study.prior.site_precision])]
    if (strongest := max(np.abs(Lambda).max() for Lambda in priors)) >= _STRONG_PRIOR:
        yield f"The study steers what patients weigh (its prior is very strong: {strongest:g})."
    if study.prior.site_precision:
        sites = listing(study.prior.site_precision)
        yield f"Some hospitals are weighed differently (by a prior of their own): {sites}."
    for factor in study.model.formula.factors:
        if factor.kind == "power" and factor.numbers[0] > _HIGH_POWER:
            yield f"{factor.name} is a high power, which can tell single values apart."
    for factor in study.model.formula.offsets:
        if factor.kind != "log":
            yield f"A column sets what each patient weighs: offset({factor.name}) is no logarithm."
    for name, criterion in study.include.items():
        if criterion.min is not None and criterion.min == criterion.max:
            yield f"Only one value of {name} is eligible."
    if steep := [term for term, value in study.anchor.items() if abs(value) > _STEEP]:
        yield f"The effects given for {listing(steep)} are extreme, so few patients may count."


def _unusual_definitions(study: Study) -> Iterator[str]:
    """What the rules on ingredients cannot judge (docs/methods/disclosure.md)."""
    for name, each in needed(study.derive, study.derive).items():
        for node in each.arithmetic.walk() if each.arithmetic else ():
            if node.number and not 1 / _FAR_NUMBER < abs(node.number) < _FAR_NUMBER:
                yield f"{name} holds the extreme number {node.words()}, which can hide a value."
            if _can_be_undefined(node, study.derive):
                yield f"{name} can be undefined by two values of one patient, and so tell of them."
        if any(b - a < _CLOSE_CUTS * max(abs(a), abs(b)) for a, b in pairwise(each.cuts)):
            yield f"The cuts of {name} are close together, which can single out patients."


def _can_be_undefined(node: Node, derive: Derive) -> bool:
    """Whether this divides by a sum or difference of several columns, or takes its root or log."""
    is_root = node.operation == "^" and node.parts[1].number not in range(1, 100)
    if not (is_root or node.operation in ("/", "log", "sqrt")):
        return False
    part = node.parts[-1 if node.operation == "/" else 0]
    is_sum = any(x.operation in ("+", "-", "log") or x.column in derive for x in part.walk())
    return is_sum and len(sources(derive, part.columns)) > 1


def _unusual_columns(study: Study, values: Values) -> Iterator[str]:
    model = study.model
    sds = {name: float(x.std()) for name, x in values.items() if len(x) > 1}
    for name, column in model.columns.items():
        if not (sd := sds.get(name)) or not column.rescaled or name in model.times:
            continue
        if column.scale != 1 and not 1 / _FAR_SCALE < column.scale / sd < _FAR_SCALE:
            yield f"The scale of {name}, {column.scale:g}, is far from its spread here, {sd:.3g}."
        if column.center and abs(column.center - values[name].mean()) > _FAR_SCALE * sd:
            yield f"The center of {name}, {column.center:g}, is far from its values here."
    for factor in model.formula.factors:
        spread = sds.get(factor.column, model.columns[factor.column].scale)
        if factor.kind == "rcs" and np.diff(factor.numbers).min() < _CLOSE_KNOTS * spread:
            yield f"The bends (knots) of {factor.name} are close, which can single out patients."

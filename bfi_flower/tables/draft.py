"""`init`: a commented study file, drafted from a sample table."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.models.families import FAMILIES, Family
from bfi_flower.models.linalg import Array
from bfi_flower.study.formula import parse_formula
from bfi_flower.study.sections import Column
from bfi_flower.study.study import Study
from bfi_flower.tables.cells import as_numbers, distinct, meaning, spelling
from bfi_flower.tables.numbers import MISSING, readings
from bfi_flower.tables.read import read_table
from bfi_flower.tables.rows import load_rows
from bfi_flower.tables.table import ReadOptions, Request, Table, refuse
from bfi_flower.text import fold, natural_key, suggest

_MOST_LEVELS = 40
_NO_EVENT = re.compile(r"(no|n|alive|survived|censored|negative|absent|none|control)\b")
_TEMPLATE = """\
# Drafted from a sample. Its levels and centres came from that sample, and will be shared with
# every site: check that they reveal nothing, and add any level that only other sites have.
name = {name}
family = {family}
formula = {formula}
method = "bfi"  # "refined" is closer to the pooled fit where sites are small

[columns]  # also: range = [18, 110], missing = [-99]
{columns}
{survival}
[prior]
precision = 0.01  # 1 / variance of each coefficient

# [heterogeneity]
# {first} = "site"  # or the name of a site attribute

# To deploy, add the lines of the .pub files from `bfi-flower keygen`:
# [coordinator]
# key = "..."
# [sites.north]
# key = "..."
"""


def draft_study(path: Path, formula: str, family_name: str, options: ReadOptions) -> str:
    if family_name not in FAMILIES:
        raise StudyError(f"family: unknown value. {suggest(family_name, FAMILIES)}")
    family = FAMILIES[family_name]
    parsed = parse_formula(formula)
    names = list(dict.fromkeys(parsed.columns))
    table = read_table(path, Request(names, frozenset(names), options=options))
    outcome, times = parsed.outcome[-1].column, [factor.column for factor in parsed.outcome[:-1]]
    binary = family.has_events or bool(times)
    # The centre of a column changes the model where it is an offset or has no intercept to go to.
    scaled = {f.column for term in parsed.terms for f in term if f.kind not in ("log", "sqrt")}
    if family.linear and parsed.outcome[0].kind == "plain" and not parsed.offsets:
        scaled.add(outcome)
    scaled -= {factor.column for factor in parsed.offsets}
    alone = {term[0].column for term in parsed.terms if len(term) == 1}
    partners = [{f.column for f in term} for term in parsed.terms if len(term) > 1]
    centred = parsed.intercept and all(columns <= alone for columns in partners)

    lines, survival = [], ""
    for name in table.cells:
        levels = _levels(table, name)
        x = np.empty(0) if levels else as_numbers(table, name, Column(), {})
        x = x[~np.isnan(x)]
        if name == outcome and binary:
            if not levels and len(set(x)) == 2 and set(x) != {0, 1}:
                levels = [spelling(value) for value in np.unique(x)]
            if levels:
                levels.sort(key=lambda level: not _NO_EVENT.match(fold(level)))
                lines.append(
                    _entry(name, {"levels": levels}, "CHECK: the second level is the event")
                )
        elif levels:
            lines.append(_entry(name, {"levels": levels}, "the first level is the reference"))
        elif times and name == times[-1] and x.any():
            lines += _time_unit(name, x, family)
            survival = _survival(family, x)
        elif name in scaled and len(np.unique(x)) > 2:
            lines.append(_numeric(name, x, centred))
    refuse(table.source, table.problems)

    fields = {"name": _toml(path.stem), "family": _toml(family.name), "formula": _toml(formula)}
    fields |= {"columns": "\n".join(lines), "survival": survival}
    study = Study(**tomllib.loads(_TEMPLATE.format(**fields, first="")))
    load_rows(study.model, path, options=options)  # the draft must fit its own sample
    return _TEMPLATE.format(
        **fields, first=_key("log_rate" if "log_rate" in study.terms else study.terms[0])
    )


def _levels(table: Table, name: str) -> list[str]:
    """The levels of a column that is mostly text, or whose codes all have labels."""
    codes, cells = distinct(table.cells[name])
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    found = [(spelling(cell).strip(), count) for cell, count in zip(cells, counts, strict=True)]
    found = [(text, count) for text, count in found if fold(text) not in MISSING]
    labels = {spelling(code): label for code, label in table.labels.get(name, {}).items()}
    if found and all(text in labels for text, _ in found):
        return list(dict.fromkeys(labels[text] for text in sorted(dict(found), key=natural_key)))
    words = sum(
        count for text, count in found if not readings(text) and isinstance(meaning(text), str)
    )
    if not words or (len(found) > 6 and 2 * words < sum(count for _, count in found)):
        return []
    commonest = {meaning(text): text for text, _ in sorted(found, key=lambda each: each[1])}
    if len(commonest) > _MOST_LEVELS:
        table.problems.append(
            f"Column {name!r} has {len(commonest):,} different texts, too many to be levels. If it "
            "is an id or a date, leave it out of the formula."
        )
    return sorted(commonest.values(), key=lambda text: natural_key(fold(text)))


def _numeric(name: str, x: Array, centred: bool) -> str:
    """Round figures, which are easy to read and say little about the sample."""
    scale = 10.0 ** np.round(np.log10(x.std()))
    settings = {"center": float(f"{np.round(x.mean() / scale) * scale:.6g}")} if centred else {}
    few = len(np.unique(x)) <= 6 and not (x % 1).any()
    note = "if these are codes, give levels instead" if few else f"in units of {scale:g}"
    return _entry(name, settings | {"scale": float(f"{scale:.1g}")}, note)


def _time_unit(name: str, times: Array, family: Family) -> list[str]:
    if not family.likes_unit_time:
        return []
    scale = float(f"{np.median(times[times > 0]):.1g}")
    return [_entry(name, {"scale": scale}, "brings the times near 1")]


def _survival(family: Family, times: Array) -> str:
    if family.setting == "cuts":
        cuts = sorted(
            {float(f"{cut:.2g}") for cut in np.quantile(times[times > 0], [1 / 3, 2 / 3])}
        )
        return f"\n[survival]\ncuts = {cuts}  # from the sample too\n"
    return f"\n[survival]\n{family.needs}\n" if family.needs else ""


def _entry(name: str, settings: dict[str, Any], note: str) -> str:
    inside = ", ".join(f"{key} = {_toml(value)}" for key, value in settings.items())
    return f"{_key(name)} = {{ {inside} }}  # {note}"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: Any) -> str:
    if isinstance(value, float):
        return f"{value + 0.0:.12g}"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)

"""`init`: a commented study file, drafted from a sample table."""

from collections.abc import Callable
from contextlib import suppress
from itertools import product, starmap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bfi_flower.errors import DataError, StudyError
from bfi_flower.families import FAMILIES
from bfi_flower.families.base import Family
from bfi_flower.models.linalg import Array
from bfi_flower.study.formula import Formula, parse_formula
from bfi_flower.study.study import Study
from bfi_flower.study.toml_text import assignment, literal
from bfi_flower.tables.cells import distinct, spelling
from bfi_flower.tables.draft_columns import Entry, draft_entry
from bfi_flower.tables.numbers import MISSING
from bfi_flower.tables.plan_rows import study_rows
from bfi_flower.tables.read import read_table
from bfi_flower.tables.rows import Rows, dropped_note, load_rows, nothing_complete
from bfi_flower.tables.sites import split_table
from bfi_flower.tables.table import ReadOptions, Request, Table, refuse
from bfi_flower.tables.totals import totals_problems
from bfi_flower.text import counted, fold, printable, suggest

_JOINS = ("", "_", " ", ".")
_PATIENT = ("record", "patient", "pat", "subject", "subj", "participant", "person", "case", "study")
_ID_NAMES = (
    "usubjid",
    *map("".join, product(_PATIENT, _JOINS, ("id", "nr", "no", "number"))),
    *("id", "pid", "mrn"),
)
_PLACE = ("site", "hospital", "hosp", "centre", "center", "clinic", "inst", "institution")
_SITE_NAMES = (*_PLACE, *map("".join, product(_PLACE, _JOINS, ("id", "num", "nr", "code", "name"))))
_PER_TERM = 5  # a site with fewer events, or rows, for each term is small

_TEMPLATE = """\
# Drafted from a sample. Its levels, counts and centres came from that sample, and will be shared
# with every site: check that they reveal nothing, and add any level that only other sites have.
{head}

# Each hospital reads this before it approves:
# [about]
# purpose = "..."
# investigator = "..."
# ethics = "..."  # the committee, and its reference
# keep_until = 2035-12-31

[columns]  # to guard against codes and slips, move a range into the braces; also: missing = [-99]
{columns}
{survival}
[prior]
precision = 0.01  # 1 / variance of each coefficient

# [heterogeneity]
# {varying}  # or "random", or the name of a site attribute
{examples}
{privacy}

# To deploy, add the lines of the .pub files from `bfi-flower keygen`, in trustee mode also as
# the key under [trustee]:
# [coordinator]
# key = "..."
# [sites.north]
# key = "..."
"""
_TRUSTEE_OFFER = """\
# In trustee mode the rules hold for the sum over sites, and "refined" fits any family.

# [privacy]
# mode = "trustee\""""
_TRUSTEE_MODE = """\
[privacy]
mode = "trustee"  # the rules hold for the sum over sites, so small sites count too
noise = 1  # in patients; it keeps two results from being subtracted"""

_METHODS = {
    "bfi": "the closed forms",
    "refined": 'nearer the pooled fit than "bfi", the closed forms',
}


class Draft(NamedTuple):
    text: str
    notes: list[str]  # what the user must look at


def draft_study(
    path: Path,
    formula: str,
    family_name: str,
    options: ReadOptions,
    refuses: Callable[[Study, Rows], bool],
    site_column: str | None = None,
    *,
    out: Path | None = None,
    mode: str = "sealed",
    cause: str | None = None,
) -> Draft:
    """`refuses` says whether a site with these rows would, under the default rules.

    The study is named after `out`, the file that it will be saved as, or else after its model.
    """
    if family_name not in FAMILIES:
        raise StudyError(f"family: unknown value. {suggest(family_name, FAMILIES)}")
    family, parsed = FAMILIES[family_name], parse_formula(formula)
    for name in parsed.lost_squares:
        raise StudyError(
            f"The formula multiplies {name} by itself, which adds no term. For its square, write "
            f"{name} + I({name}^2)."
        )
    names = list(dict.fromkeys(parsed.columns))
    table = _read_sample(path, names, site_column, options)
    entries = {name: draft_entry(table, name, parsed, family, cause) for name in names}
    if table.problems:
        refuse(table.source, totals_problems(table, {}) or table.problems)

    times = entries[parsed.outcome[-2].column].numbers if len(parsed.outcome) > 1 else np.empty(0)
    survival = _survival(family, times) | ({"cause": cause} if cause else {})
    columns = {name: entry.settings for name, entry in entries.items() if entry.settings}
    name = out.stem if out else _model_name(parsed, family)
    study = Study(
        name=name, family=family.name, formula=formula, columns=columns, survival=survival
    )
    study = study.replace(privacy={"mode": mode})
    with suppress(StudyError):
        study = study.replace(method="refined")
    site_column = site_column or next((name for name in _SITE_NAMES if name in table.cells), None)
    sites, notes = _sites(study, path, site_column, options)
    by_site = site_column if len(sites) > 1 else None
    id_column, id_lines, id_notes = _id(study, table, path, by_site, options)
    if id_column and study.model.is_start_stop:  # the sample's rows are not its patients
        study = study.replace(id=id_column)
        sites, notes = _sites(study, path, site_column, options)
    small, privacy = "", _TRUSTEE_MODE
    if mode != "trustee":
        small = _small_sites(study, sites, refuses)
        privacy = (f"# {small}\n" if small else "") + _TRUSTEE_OFFER
    intercept = "log_rate" if "log_rate" in study.terms else study.terms[0]
    text = _TEMPLATE.format(
        head="\n".join(_head(study) + id_lines),
        columns="\n".join(line for entry in entries.values() for line in entry.lines()),
        survival="\n".join(["\n[survival]", *starmap(assignment, survival.items()), ""])
        if survival
        else "",
        varying=assignment(family.together or intercept, "site"),
        examples=_examples(study, entries, times),
        privacy=privacy,
    )
    notes = [note for entry in entries.values() for note in entry.notes] + id_notes + notes
    if small:
        notes.append(f'{small} Trustee mode suits such sites: [privacy] mode = "trustee".')
    return Draft(text, notes)


def _model_name(formula: Formula, family: type[Family]) -> str:
    return "-".join([family.name, formula.outcome[-1].column, *formula.covariates[:3]])[:200]


def _read_sample(path: Path, names: list[str], site: str | None, options: ReadOptions) -> Table:
    """The formula's columns, and any whose name says that it holds patient or site ids."""
    needed = list(dict.fromkeys([*names, *([site] if site else [])]))
    taken = set(map(fold, needed))
    guesses = [name for name in (*_ID_NAMES, *_SITE_NAMES) if name not in taken]
    wanted = [*needed, *guesses]
    table = read_table(
        path, Request(wanted, frozenset(wanted), frozenset(guesses), options=options)
    )
    if not set(needed) <= table.cells.keys():
        refuse(table.source, table.problems)
    table.problems.clear()  # a guessed name that stands twice is simply not used
    if not len(table.rows):
        raise DataError(f"{table.source} has a header, but no rows. Give a sample with patients.")
    empty = [name for name in names if _is_empty(table, name)]
    refuse(table.source, [f"Column {name!r} has no value in any row." for name in empty])
    return table


def _is_empty(table: Table, name: str) -> bool:
    return all(fold(spelling(cell)) in MISSING for cell in distinct(table.cells[name])[1])


def _head(study: Study) -> list[str]:
    lines = [assignment(key, getattr(study, key)) for key in ("name", "family", "formula")]
    lines.append(f'method = "{study.method}"  # {_METHODS[study.method]}')
    if study.model.family.assumption:
        lines.append('errors = "robust"  # counts mostly vary more than a Poisson model allows')
    return lines


def _survival(family: type[Family], times: Array) -> dict[str, Any]:
    if family.setting == "cuts" and (times > 0).any():
        return {"cuts": _round_times(times, [1 / 3, 2 / 3])}
    return {"order": 2} if family.setting == "order" else {}


def _round_times(times: Array, shares: list[float]) -> list[float]:
    return sorted({float(f"{time:.2g}") for time in np.quantile(times[times > 0], shares)})


def _sites(
    study: Study, path: Path, site_column: str | None, options: ReadOptions
) -> tuple[list[Rows], list[str]]:
    """The draft must fit its own sample. Without usable site ids, the sample is one site."""
    notes = []
    if site_column:
        try:
            sites = split_table(study, path, site_column, options)
            return list(sites.rows.values()), sites.cautions + sites.notes
        except DataError as fault:
            notes.append(f"By site, {' '.join(str(fault).split())}")
    rows = study_rows(study, path, options=options, id_column=study.id)
    if not rows.n:
        raise DataError(f"{path} cannot be used. {nothing_complete([rows])}")
    return [rows], notes + rows.cautions + dropped_note([rows])


def _id(
    study: Study, table: Table, path: Path, site_column: str | None, options: ReadOptions
) -> tuple[str | None, list[str], list[str]]:
    """The column of ids, its lines, and a note. It is set only if the sample passes its check."""
    found = [name for name in _ID_NAMES if name in table.cells and name not in study.model.columns]
    if not found:
        return None, ['# id = "record_id"  # a column of patient ids, to refuse duplicates'], []
    name = table.spelled[max(found, key=lambda name: len(distinct(table.cells[name])[1]))]
    use = (
        "a patient's rows count as one" if study.model.is_start_stop else "a repeated id is refused"
    )
    line = f"{assignment('id', name)}  # {use}; ids never leave a site"
    try:
        if site_column:
            split_table(study.replace(id=name), path, site_column, options)
        else:
            load_rows(study.model, path, options=options, id_column=name)
    except DataError as fault:
        why = str(fault).splitlines()[-1].strip()
        return (
            None,
            [f"# CHECK: {printable(why)}", f"# {line}"],
            [f"{why} Then set id = {literal(name)}."],
        )
    return name, [line], []


def _small_sites(study: Study, sites: list[Rows], refuses: Callable[[Study, Rows], bool]) -> str:
    """A sentence, where the sample shows that sites would refuse, or are small for the model."""
    model, refusing = study.model, [rows for rows in sites if refuses(study, rows)]
    if refusing and len(sites) == 1:
        return "A site with only this sample would refuse under the default rules."
    if refusing:
        share = sum(rows.patients for rows in refusing) / sum(rows.patients for rows in sites)
        return (
            f"{len(refusing):,} of {counted(len(sites), 'site')}, with {share:.0%} of the "
            "patients, would refuse under the default rules."
        )
    if not model.family.steepness:  # the refined fit is exact at any size
        return ""
    what = model.family.size_name
    sizes = [{"row": x.n, "event": model.response(x.values).sum()}[what] for x in sites]
    if np.median(sizes) >= _PER_TERM * len(study.terms):
        return ""
    return f"Sites are small for this model: about {np.median(sizes):.0f} {what}s each."


def _examples(study: Study, entries: dict[str, Entry], times: Array) -> str:
    """[include] and [describe], on the study's own columns, so that each works as it stands."""
    model = study.model
    covariates = [entries[name] for name in model.formula.covariates]
    groups = [entry for entry in covariates if "levels" in entry.settings]
    numbers = [entry for entry in covariates if len(np.unique(entry.numbers)) > 2]
    blocks = []
    if entry := next(iter(numbers or groups or covariates), None):
        criterion = entry.settings.get("levels") or {"min": _round_down(entry.numbers)}
        blocks.append(["[include]  # who is eligible", assignment(entry.name, criterion)])

    by = model.outcome if model.has_binary_outcome else None
    by = groups[0].name if groups else by
    described = [entry.name for entry in covariates if entry.name != by]
    if not described:
        by, described = None, [covariates[0].name if covariates else model.outcome]
    lines = [assignment("by", by)] if by else []
    lines.append(assignment("columns", described))
    if (times > 0).any():
        lines.append(assignment("times", _round_times(times, [0.25, 0.5])))
    blocks.append(["[describe]  # Table 1; with times, a life table too", *lines])
    return "".join("\n" + "".join(f"# {line}\n" for line in block) for block in blocks)


def _round_down(x: Array) -> float:
    step = 10.0 ** np.floor(np.log10(x.std())) if x.std() else 1.0
    return float(np.floor(np.quantile(x, 0.02) / step) * step)

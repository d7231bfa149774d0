"""For a simulation: the rows and attributes of each site, from one table or from a table a site."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bfi_flower.errors import DataError, StudyError
from bfi_flower.models.linalg import Array, Index
from bfi_flower.progress import track
from bfi_flower.study.definition import RANDOM
from bfi_flower.study.plan_columns import export_columns, optional_columns
from bfi_flower.study.study import Study
from bfi_flower.tables.cells import distinct, spelling
from bfi_flower.tables.eligibility import ColumnReader, criteria_text
from bfi_flower.tables.ids import read_ids
from bfi_flower.tables.numbers import MISSING
from bfi_flower.tables.plan_rows import (
    PlanTable,
    criteria_cautions,
    patient_cautions,
    plan_request,
    reads_more,
)
from bfi_flower.tables.read import Data, read_table
from bfi_flower.tables.rows import Rows, complete_rows, dropped_note, interpret, nothing_complete
from bfi_flower.tables.site_cautions import site_cautions
from bfi_flower.tables.table import ReadOptions, Request, Table, refuse
from bfi_flower.tables.totals import names_a_total
from bfi_flower.text import fold, listing


@dataclass
class Sites:
    rows: dict[str, Rows] = field(default_factory=dict)
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)  # a line for each cause, the gravest first


def read_labels(table: Table, name: str, known: Mapping[str, object]) -> tuple[Array, list[str]]:
    """A column of names, such as site ids: each row's position among them, or NaN."""
    codes, cells = distinct(table.cells[name])
    texts = [spelling(cell).strip() for cell in cells]
    names = list(dict.fromkeys(t for t in texts if t in known or fold(t) not in MISSING))
    alike: dict[str, str] = {}
    for text in names:
        twin = alike.setdefault(fold(text).removesuffix(".0"), text)
        if twin != text and not (twin in known and text in known):
            table.problems.append(
                f"Column {name!r} has both {twin!r} and {text!r}, which may be one name in two "
                "spellings. Spell them alike, or make them clearly different."
            )
    place = {text: k for k, text in enumerate(names)}
    return np.array([place.get(text, np.nan) for text in texts] + [np.nan])[codes], names


def split_table(study: Study, data: Data, site_column: str, options: ReadOptions | None) -> Sites:
    table = read_table(data, _request(study, [site_column], options))
    if site_column not in table.cells:
        refuse(table.source, table.problems)
    site_of, names = read_labels(table, site_column, study.sites)
    _mark_subtotals(table, site_of, names)
    sites = Sites(attributes=_attributes(study, table, site_of, names))
    if reads_more(study):
        return _split_plan(study, table, site_column, site_of, sites, names)
    values = interpret(study.model, table, study.model.formula.columns, site_of=site_of)
    key = f"{site_column} " if site_column in values else site_column
    ids = read_ids(study.model, table, study.id, values, site_of) if study.id else None
    rows = complete_rows(values | {key: site_of})
    site_of = rows.values.pop(key)
    for name, own in zip(names, _by_site(site_of, names), strict=False):
        sites.rows[name] = rows.take(own).with_ids(study.model, None if ids is None else ids[own])
    sites.notes = dropped_note([rows])
    if not names:
        raise DataError(f"{table.source} has no rows with a site id. Check the export.")
    if rows.n <= len(names) < rows.missing.get(key, 0):
        raise DataError(
            f"{table.source} names each site in one row only. {sites.notes[0]} If the cells of "
            f"{site_column!r} are merged, unmerge them and fill the name down."
        )
    if rows.dropped and not rows.n:
        raise DataError(f"{table.source} cannot be used. {nothing_complete([rows])}")
    sites.cautions = site_cautions(study, sites.rows) + patient_cautions(study, sites.rows.values())
    return sites


def _by_site(site_of: Array, names: list[str]) -> list[Index]:
    """The rows of each site, and last those without a site."""
    order = np.argsort(site_of, kind="stable")
    return np.split(order, np.searchsorted(site_of[order], np.arange(1, len(names) + 1)))


def _split_plan(
    study: Study, table: Table, site_column: str, site_of: Array, sites: Sites, names: list[str]
) -> Sites:
    if not names:
        raise DataError(f"{table.source} has no rows with a site id. Check the export.")
    reader = ColumnReader(study)
    whole = PlanTable.of(reader, table, study.id, site_of)
    *owns, without_site = _by_site(site_of, names)
    tables = dict(zip(names, map(whole.take, owns), strict=True))
    sites.rows = {name: each.rows() for name, each in tables.items()}
    lost = whole.take(without_site).rows().n
    sites.notes = dropped_note([Rows({}, 0, lost, {site_column: lost})])
    return _checked(study, sites, tables, reader.cautions)


def _checked(
    study: Study, sites: Sites, plans: Mapping[str, PlanTable], cautions: list[str]
) -> Sites:
    """Add the warnings about all the sites' tables, and refuse them if no row can be analysed.

    A plan gets no note on incomplete rows, since its flow of patients counts them.
    """
    tables = sites.rows.values()
    if plans:
        cautions = cautions + criteria_cautions(study, plans)
    if not study.is_plan:
        sites.notes += dropped_note(tables)
    if not any(rows.n for rows in tables):
        if any(rows.dropped for rows in tables):
            raise DataError(f"The tables cannot be used. {nothing_complete(tables)}")
        if study.include:
            raise DataError(
                " ".join(
                    [f"No row is eligible ({criteria_text(study)}). Check [include].", *cautions]
                )
            )
    numbers = {site: each.numbers() for site, each in plans.items()}
    sites.cautions = cautions + site_cautions(study, sites.rows, numbers)
    sites.cautions += patient_cautions(study, tables)
    return sites


def _mark_subtotals(table: Table, site_of: Array, names: list[str]) -> None:
    """Mark as a total any "site" of one row with a name such as Total or North Total."""
    for k, name in enumerate(names):
        if names_a_total(name) and len(rows := np.flatnonzero(site_of == k)) == 1:
            table.totals.append(int(rows[0]) - len(site_of))


def read_tables(study: Study, tables: Mapping[str, Data], options: ReadOptions | None) -> Sites:
    sites, faults, plans, reader = Sites(), [], {}, ColumnReader(study)
    # One site may lack a column. In a table of all sites, an absent column is a mistake.
    request = _request(study, [], options, may_lack=optional_columns(study))
    for name, data in track(tables.items(), "Reading"):
        try:
            table = read_table(data, request, f"The table of site {name!r}")
            sites.attributes |= _attributes(study, table, np.zeros(len(table.rows)), [name])
            if reads_more(study):
                plans[name] = PlanTable.of(reader, table, study.id)
                sites.rows[name] = plans[name].rows()
                continue
            values = interpret(study.model, table, study.model.formula.columns)
            ids = read_ids(study.model, table, study.id, values) if study.id else None
            sites.rows[name] = complete_rows(values).with_ids(study.model, ids)
        except DataError as fault:
            faults.append(str(fault))
    if faults:
        raise DataError("\n".join(faults[:20]))
    return _checked(study, sites, plans, reader.cautions)


def _request(
    study: Study, labels: list[str], options: ReadOptions | None, may_lack: Collection[str] = ()
) -> Request:
    """Ask for the study's columns, `labels` and the id, and for the site attributes if any."""
    attributes = _attribute_names(study)
    if study.random.any():
        attributes.append(RANDOM)
    if study.id:
        labels = [*labels, study.id]
    optional = frozenset(attributes).difference(export_columns(study)).union(may_lack)
    request = plan_request(study, labels + attributes, options)
    return replace(request, optional=optional.difference(labels))


def _attribute_names(study: Study) -> list[str]:
    groupings = (name for each in (study, *study.further.values()) for name in each.groupings)
    return list(dict.fromkeys([*groupings, *study.site_covariates]))


def _attributes(
    study: Study, table: Table, site_of: Array, sites: list[str]
) -> dict[str, dict[str, str]]:
    """Each site's attributes: those in the study, else from a column constant within the site."""
    found = {site: dict(study.sites.get(site, {})) for site in sites}
    names = _attribute_names(study)
    if study.random.any() and RANDOM in table.cells:  # a column of that name groups the sites
        names.append(RANDOM)
    for name in names:
        lacking = {k: site for k, site in enumerate(sites) if name not in found[site]}
        if not lacking:
            continue
        seen: dict[int, list[str]] = {}
        if name in table.cells:
            codes, labels = read_labels(table, name, {})
            pairs = np.column_stack([site_of, codes])
            for k, code in np.unique(pairs[~np.isnan(pairs).any(axis=1)], axis=0).astype(int):
                seen.setdefault(k, []).append(labels[code])
        for k, site in lacking.items():
            if len(seen.get(k, ())) != 1:
                raise StudyError(
                    f"The site attribute {name!r} needs one value for each site, but at site "
                    f"{site!r} it has: {listing(seen.get(k, ()))}. Give the table such a column, "
                    f"or set it under [sites.{site}] in the study."
                )
            found[site][name] = seen[k][0]
    return found

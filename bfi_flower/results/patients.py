"""From a table to the rows to predict for: their design, their site, and whether they count."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bfi_flower.errors import DataError, StudyError
from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.results.record import Record
from bfi_flower.study.advice import no_own_terms
from bfi_flower.study.derive import behind, needed, sources
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study
from bfi_flower.tables.derived import make_derived
from bfi_flower.tables.eligibility import ColumnReader
from bfi_flower.tables.plan_rows import plan_request
from bfi_flower.tables.read import Data, read_table
from bfi_flower.tables.rows import interpret, request_for
from bfi_flower.tables.sites import read_labels
from bfi_flower.tables.table import ReadOptions, Table, refuse
from bfi_flower.text import counted, fold, listing

NEW_SITE = -1

log = logging.getLogger("bfi_flower.predict")


@dataclass
class Patients:
    """Rows to predict for. One that is ineligible, or has a missing value, gets NaN."""

    X: Array
    offset: Array
    index: Index  # for each row, the combined parameter of each term
    labels: pd.Index
    site: Index | None = None  # whose random effects each row takes; None for no effects

    @classmethod
    def of(cls, record: Record, values: Values, index: Index, labels: pd.Index) -> "Patients":
        design, n = record.study.model.design, len(index)
        offset = design.offset(values)
        offset = np.zeros(n) if offset is None else offset
        for column in values.values():
            offset[np.isnan(column)] = np.nan
        return cls(np.nan_to_num(design.matrix(values, n)), offset, index, labels)


def read_patients(
    record: Record,
    data: Data,
    site: str | None,
    site_column: str | None,
    options: ReadOptions | None,
) -> Patients:
    study, layout = record.study, record.posterior.layout
    _check_request(record, site, site_column)
    column = site_column if any(layout.varies_by) or record.uncertainty.random else None
    table = _read(study, data, column, options)
    rows = table.rows if table.cells else ["all"]  # a file's rows are found by their cells
    labels = data.index if isinstance(data, pd.DataFrame) else pd.Index(rows, name="row")
    site_of, sites = np.zeros(len(labels)), [] if site is None else [str(site)]
    if column:
        refuse(table.source, [] if column in table.cells else table.problems)
        site_of, sites = read_labels(table, column, dict.fromkeys(layout.sites))
    reader = ColumnReader(study)
    _derive(reader, table)
    ineligible = _ineligible(reader, table, len(labels))
    if ineligible.any():  # the model may have no level or logarithm for what these rows hold
        table.cells = {name: _blanked(cells, ineligible) for name, cells in table.cells.items()}
    values = interpret(study.model, table, study.model.formula.covariates)

    k = np.nan_to_num(site_of).astype(np.intp)
    index = np.array([*(_site_index(record, name) for name in sites), layout.index[0]])
    patients = Patients.of(record, values, index[k], labels)
    patients.offset[np.isnan(site_of) | ineligible] = np.nan
    if record.uncertainty.random:
        patients.site = np.array([*_effect_owners(record, sites), NEW_SITE])[k]
    return patients


def _check_request(record: Record, site: str | None, site_column: str | None) -> None:
    study = record.study
    study.model.family.check_rows("predict with. Use its params")
    if study.hidden_terms.any():
        raise no_own_terms(study)
    varies = any(record.posterior.layout.varies_by)
    if (site is not None and site_column) or (varies and site is None and not site_column):
        raise StudyError(
            "Some terms differ by site, so say where the patients are: with either site= or "
            "site_column= (--site or --site-column)."
        )


def _read(study: Study, data: Data, site_column: str | None, options: ReadOptions | None) -> Table:
    """The covariates, and those columns of [include] and [derive] that the table has."""
    labels = [site_column] if site_column else []
    request = request_for(study.model, study.model.formula.covariates, labels, options)
    names = behind(study.derive, [*request.names, *study.include])
    request = replace(
        request,
        names=names,
        text=request.text | plan_request(study, [], options).text,
        optional=frozenset(names).difference(x for x in request.names if x not in study.derive),
    )
    return read_table(data, request)


def _derive(reader: ColumnReader, table: Table) -> None:
    """Make each derived column whose sources the table has. Any other is taken as it stands."""
    study = reader.study
    wanted = needed(study.derive, [*study.model.formula.covariates, *study.include])
    at_hand, makeable = set(table.cells), {}
    for name, each in wanted.items():
        if at_hand.issuperset(each.inputs):
            at_hand.add(name)
            makeable[name] = each
    table.problems += [
        f"There is no column {name!r}, nor all of those that the study makes it from "
        f"({listing(sources(study.derive, [name]), 12)}). Add the one or the others."
        for name in study.model.formula.covariates
        if name in wanted and name not in at_hand
    ]
    if wanted:
        refuse(table.source, table.problems)
        make_derived(reader, table, makeable)


def _ineligible(reader: ColumnReader, table: Table, count: int) -> Mask:
    """The rows that fail a criterion. One that the table cannot tell is taken to be met."""
    study = reader.study
    known = {name: each for name, each in study.include.items() if name in table.cells}
    failing = reader.fails(known, {name: reader.read(table, name) for name in known}, count)
    if study.include:
        refuse(table.source, table.problems)
    for caution in reader.cautions:
        log.warning("%s", caution)
    criteria = {name: each.describe(name) for name, each in study.include.items()}
    if failing.any():
        log.warning(
            "No prediction for %s: the model is for patients whose %s.",
            counted(int(failing.sum()), "ineligible row"),
            listing(criteria.values()),
        )
    if unchecked := [text for name, text in criteria.items() if name not in table.cells]:
        log.warning(
            "These predictions hold only where %s, which the table does not say.",
            listing(unchecked),
        )
    return failing


def _blanked(cells: np.ndarray, rows: Mask) -> np.ndarray:
    if cells.dtype.kind in "mM":
        return cells
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return np.where(rows, np.nan, cells)
    blanked = np.array(cells, dtype=object)
    blanked[rows] = None
    return blanked


def _site_index(record: Record, site: str) -> Index:
    """A site that took no part can be predicted for, if it needs only its group's terms."""
    layout, study = record.posterior.layout, record.study
    if not any(layout.varies_by):
        return layout.index[0]
    if site in layout.sites:
        return layout.index[layout.sites.index(site)]
    if site in study.sites and not layout.own.any():
        wanted = {by: study.attribute(site, by) for by in study.groupings}
        names = [
            t if by is None else f"{t}@{wanted[by]}"
            for t, by in zip(layout.terms, layout.varies_by, strict=True)
        ]
        if set(names) <= set(layout.names):
            return np.array([layout.names.index(name) for name in names])
    raise DataError(
        f"Site {site!r} is unknown to this result, so it has no terms of its own. Known sites: "
        f"{listing(layout.sites, 12)}."
    )


def _effect_owners(record: Record, sites: list[str]) -> list[int]:
    """Each site's place in the result, or NEW_SITE if the result holds no effects of it."""
    random = record.uncertainty.random
    place = {name: k for k, name in enumerate(record.included)} if random and random.sites else {}
    spellings = {fold(name): name for name in place}
    new = [name for name in sites if name not in place]
    for name in new:
        if meant := spellings.get(fold(name)):
            raise DataError(f"Site {name!r} is unknown to this result. Spell it {meant!r}.")
    if new:
        why = "the result has no effect for" if place else "the masks hide the effect of"
        log.warning("Predicted as for a new site, since %s: %s.", why, listing(new))
    return [place.get(name, NEW_SITE) for name in sites]

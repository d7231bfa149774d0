"""From a table to a plan's rows: eligible, then complete in all that the main rows' models use."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.models.by_patient import ByPatient, by_patient
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.derive import needed, sources
from bfi_flower.study.model import Model
from bfi_flower.study.model_rows import own_models
from bfi_flower.study.plan import Include
from bfi_flower.study.plan_columns import (
    date_columns,
    export_columns,
    keeps_all_eligible,
    optional_columns,
    plan_columns,
    required_columns,
)
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of, row_sets
from bfi_flower.tables.cautions import column_cautions, recurrence_caution, table_cautions
from bfi_flower.tables.cells import Recode, complain
from bfi_flower.tables.cohort import Cohort
from bfi_flower.tables.convert import Convert
from bfi_flower.tables.date_cells import placeholder_caution
from bfi_flower.tables.derived import Made, make_derived, unseen_code_cautions, with_sources
from bfi_flower.tables.eligibility import ColumnReader, open_levels, unseen_cautions
from bfi_flower.tables.ids import all_ids, checking, numbered, patient_numbers, read_ids
from bfi_flower.tables.never_recorded import never_recorded, never_recorded_caution
from bfi_flower.tables.read import Data, read_table
from bfi_flower.tables.rows import Rows, interpret, load_rows, nothing_complete
from bfi_flower.tables.table import ReadOptions, Request, Table, refuse
from bfi_flower.text import counted, listing


def reads_more(study: Study) -> bool:
    """Whether the study reads other columns or rows than its main model does."""
    return study.is_plan or study.treatment is not None or bool(study.derive)


def plan_request(study: Study, labels: list[str], options: ReadOptions | None) -> Request:
    columns = plan_columns(study)
    text = {name for name, column in columns.items() if column.levels}
    text |= {*open_levels(study), *date_columns(study)}
    names = list(dict.fromkeys([*columns, *labels]))
    request = Request(names, frozenset(text.union(labels)), options=options or ReadOptions())
    return with_sources(study, request)


def study_rows(
    study: Study,
    data: Data,
    *,
    options: ReadOptions | None = None,
    rename: Mapping[str, str] | None = None,
    recode: Mapping[str, Recode] | None = None,
    id_column: str | None = None,
    convert: Mapping[str, Convert] | None = None,
    min_patients: int = 0,
) -> Rows:
    """One site's rows for any study: `load_rows`, with all that a plan adds."""
    if not reads_more(study):
        rows = load_rows(
            study.model,
            data,
            options=options,
            rename=rename,
            recode=recode,
            id_column=id_column,
            convert=convert,
        )
        return replace(rows, cautions=rows.cautions + patient_cautions(study, [rows]))
    request = plan_request(study, [id_column] if id_column else [], options)
    request = replace(request, text=request.text.union(recode or ()), rename=rename or {})
    request = replace(request, optional=optional_columns(study).difference(rename or ()))
    reader = ColumnReader(study, recode or {}, convert or {})
    table = PlanTable.of(reader, read_table(data, request), id_column, min_patients=min_patients)
    rows = table.rows()
    cautions = reader.cautions + criteria_cautions(study, {"": table})
    cautions += column_cautions(reader.columns | export_columns(study), table.numbers())
    of_model = {name: rows.values[name] for name in study.model.columns}
    cautions += table_cautions(study.model, of_model, bool(id_column))
    cautions += patient_cautions(study, [rows])
    if lacking := never_recorded(study, table.values):
        cautions.insert(0, never_recorded_caution(study, lacking))
    elif rows.dropped and not rows.n:
        cautions.insert(0, nothing_complete([rows]))
    return replace(rows, cautions=cautions)


def criteria_cautions(study: Study, sites: Mapping[str, "PlanTable"]) -> list[str]:
    """What suggests that the criteria or the tables lose patients, or let in the wrong ones."""
    cautions = _lacking_cautions(study, sites)
    cautions += unseen_cautions(study, {site: table.values for site, table in sites.items()})
    cautions += unseen_code_cautions(study, {site: table.made for site, table in sites.items()})
    for name in sorted(date_columns(study)):
        days = np.concatenate([table.values[name] for table in sites.values()])
        cautions += placeholder_caution(name, days)
    return cautions


def _lacking_cautions(study: Study, sites: Mapping[str, "PlanTable"]) -> list[str]:
    cautions, imputed = [], sources(study.derive, study.imputed)
    for name in export_columns(study):
        if where := [site for site, table in sites.items() if name in table.lacking]:
            so = "No model needs it, so those patients count as missing in its table"
            cautions.append(
                f"There is no column {name!r}{f' at {listing(where)}' if any(where) else ''}. "
                f"{'Its values are imputed' if name in imputed else so}. If it has another name, "
                "map it under [rename] in the site file."
            )
    return cautions


def patient_cautions(study: Study, sites: Collection[Rows]) -> list[str]:
    """About patients with several rows: events that recur, and follow-up that is partly dropped."""
    model = study.model
    if not model.is_start_stop:
        return []
    events = (by_patient(rows.values).sums(model.response(rows.values)) for rows in sites)
    cautions = recurrence_caution(study, any((count > 1).any() for count in events))
    if partly := sum(rows.cohort.partly_dropped for rows in sites if rows.cohort):
        cautions.append(
            f"Some rows of {counted(partly, 'patient')} are dropped for a missing value, so a part "
            "of their follow-up is lost. If a value stands in a patient's first row only, fill it "
            "down."
        )
    return cautions


def model_rows(study: Study, name: str, rows: Rows) -> Rows:
    """Those of one model of the plan, from `study_rows`."""
    if name == TOP or rows.cohort is None:
        return rows
    chosen = rows.cohort.members[name]
    return Rows(rows.cohort.values_for(study.further[name].model, chosen), int(chosen.sum()))


def cohort_rows(rows: Rows) -> Rows:
    """Return all rows that stand in any of the sums, which can be more than are analysed."""
    if not (cohort := rows.cohort) or cohort.size == rows.n:
        return rows
    values = dict(cohort.values)
    return replace(rows, values=values, n=cohort.size, ids=cohort.ids, kept=cohort.kept)


@dataclass
class PlanTable:
    """A whole table, read for a plan. A model checks only the rows that are eligible for it."""

    study: Study
    values: dict[str, Array]  # NaN in ineligible rows, but for the criteria
    fails: dict[str, Mask]  # by set of rows: who misses one of its criteria
    ids: np.ndarray | None
    made: Made
    unusable: dict[str, DataError] = field(default_factory=dict)  # why a subgroup was emptied
    lacking: frozenset[str] = frozenset()  # the columns that the export lacks, and those they make

    @classmethod
    def of(
        cls,
        reader: ColumnReader,
        table: Table,
        id_column: str | None,
        site_of: Array | None = None,
        min_patients: int = 0,
    ) -> "PlanTable":
        """A subgroup of fewer than `min_patients` that fails a check is emptied, and no error."""
        study, n = reader.study, len(table.rows)
        refuse(table.source, table.problems)
        models, sets = models_of(study), row_sets(study)
        lacking = _fill_absent_columns(study, table)
        with checking(table, id_column):
            made = make_derived(reader, table, needed(study.derive, reader.columns))
        values = {name: reader.read(table, name) for name in study.include}
        with checking(table, id_column):
            refuse(table.source, table.problems)
        ids = all_ids(table, id_column) if id_column else None

        def failing(include: Include) -> Mask:
            criteria = {name: values[name] for name in include}
            return reader.fails(include, _whole_follow_up(study.model, criteria, ids, site_of), n)

        eligible = ~failing(study.include)
        within = _taken(table, eligible)
        for name in (name for name in reader.columns if name not in study.include):
            values[name] = np.full(n, np.nan)
            if name not in lacking:
                values[name][eligible] = reader.read(within, name)
        _check_outcomes(study, within, values, eligible)

        fails = {rows: failing(models[rows].include) for rows in sets.values()}
        found = cls(study, values, fails, ids, made, lacking=lacking)
        checked = [(each.model, each.include, sets[name]) for name, each in models.items()]
        if treated := propensity_model(study):
            checked.append((treated, study.include, TOP))
        for model, include, rows in checked:
            known = [~np.isnan(values[name]) for name in include]
            own = np.all([~fails[rows], *known], axis=0)
            sites = None if site_of is None else site_of[own]
            # A model words a fault better. But one among the eligible is not about its rows alone.
            scope = eligible if within.problems else own
            with found._emptying(rows, min_patients), checking(table, id_column, scope):
                names = model.formula.columns
                interpret(model, _taken(table, own), names, reader.recode, reader.convert, sites)
        with checking(table, id_column, eligible):
            refuse(table.source, within.problems)

        for name, each in models.items():  # no model may take one patient for several
            if id_column and (name == TOP or study.model.is_start_stop):
                own = found._members(TOP) & found._members(sets[name])
                chosen = {x: np.where(own, values[x], np.nan) for x in each.model.columns}
                with found._emptying(sets[name], min_patients):
                    read_ids(each.model, table, id_column, chosen, site_of)
        if id_column and (keeps_all_eligible(study) or study.impute):  # whatever gaps they have
            present = np.where(found._eligible(), 0.0, np.nan)
            chosen = dict.fromkeys(study.model.columns, present)
            read_ids(study.model, table, id_column, chosen, site_of)
        return found

    @contextmanager
    def _emptying(self, rows: str, min_patients: int) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            if rows == TOP or (error.patients or 0) >= min_patients:
                raise
            self.fails[rows][:] = True
            self.unusable[rows] = error

    def _members(self, rows: str) -> Mask:
        known = [~np.isnan(self.values[name]) for name in required_columns(self.study, rows)]
        return np.all([~self.fails[rows], *known], axis=0)

    def _blank(self) -> Mask:
        """The rows with no value at all, such as a file's empty lines."""
        return np.all([np.isnan(x) for x in self.values.values()], axis=0) & (len(self.values) > 1)

    def _eligible(self) -> Mask:
        """The rows that are known to meet the study's criteria."""
        known = [~np.isnan(self.values[name]) for name in self.study.include]
        return np.all([~self.fails[TOP], ~self._blank(), *known], axis=0)

    def take(self, rows: np.ndarray) -> "PlanTable":
        values = {name: x[rows] for name, x in self.values.items()}
        fails = {name: x[rows] for name, x in self.fails.items()}
        ids = None if self.ids is None else self.ids[rows]
        return PlanTable(self.study, values, fails, ids, self.made.take(rows), lacking=self.lacking)

    def numbers(self) -> dict[str, Array]:
        """The known values of each column of numbers, as far as they were read, to be checked."""
        others = {*open_levels(self.study), *date_columns(self.study)}
        names = [name for name, column in plan_columns(self.study).items() if not column.levels]
        known = {name: self.values[name] for name in names if name not in others}
        for name, source in self.made.sources.items():
            # A date gets an empty entry, since each site's table must give the same names.
            if not source.levels and name not in known:
                known[name] = np.empty(0) if source.is_date else source.values[~self.fails[TOP]]
        return {name: x[~np.isnan(x)] if np.isnan(x).any() else x for name, x in known.items()}

    def rows(self) -> Rows:
        study, analysed, blank = self.study, self._members(TOP), self._blank()
        kept = self._eligible() if keeps_all_eligible(study) else analysed
        dropped = ~self.fails[TOP] & ~analysed & ~blank
        gaps = {name: dropped & np.isnan(self.values[name]) for name in required_columns(study)}
        # A patient stands in the flow once, at the furthest stage that any of their rows reaches.
        patients = ByPatient(len(analysed), None if self.ids is None else numbered(self.ids))
        not_analysed = ~patients.to_rows(patients.any(analysed))
        not_eligible = not_analysed & ~patients.to_rows(patients.any(dropped))
        ids = None if self.ids is None else self.ids[kept]
        own = {row_sets(study)[name] for name in own_models(study)}
        members = {x: (self._members(x) & (analysed | (x in own)))[kept] for x in self.fails}
        survival = [each.model for each in models_of(study).values() if each.model.times]
        made = self.made.take(kept)
        chosen = {name: x & dropped & not_analysed for name, x in self.made.chosen.items()}
        ends = (name for model in survival for name in (model.times[-1], model.outcome))
        cohort = Cohort(
            values={name: x[kept] for name, x in self.values.items()}
            | patient_numbers(study.model, ids),
            levels={name: column.levels for name, column in study.columns.items() if column.levels},
            members={name: members[rows] for name, rows in row_sets(study).items()},
            ineligible=patients.count(self.fails[TOP] & not_eligible),
            incomplete=patients.count(dropped & not_analysed),
            gaps={name: patients.count(gap & not_analysed) for name, gap in gaps.items()},
            partly_dropped=patients.count(dropped & ~not_analysed),
            start=study.model.times[0] if study.model.is_start_stop else None,
            outcomes=frozenset([*ends, *study.describe.outcomes]),
            sources=made.sources,
            chosen=made.chosen,
            chosen_gaps={name: patients.count(x) for name, x in chosen.items()},
            ingredients=made.ingredients,
            lacking=self.lacking,
            ids=ids,
            kept=kept,
        )
        values: dict[str, np.ndarray] = {}
        for model in filter(None, [propensity_model(study), study.model]):
            values |= cohort.values_for(model, members[TOP])
        return Rows(
            values,
            int(analysed.sum()),
            int(dropped.sum()),
            {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()},
            int(blank.sum()),
            ids=None if ids is None else ids[members[TOP]],
            cohort=cohort,
            unusable=self.unusable,
            table=self if study.impute else None,
            kept=analysed,
        )


def _fill_absent_columns(study: Study, table: Table) -> frozenset[str]:
    """Add an empty column for each optional one that the table lacks.

    Return those, with the columns that are made from them. A composite counts as missing too,
    since its other criteria could only ever settle it one way.
    """
    absent = {name for name in export_columns(study) if name not in table.cells}
    table.cells.update({name: np.full(len(table.rows), np.nan) for name in absent})
    made = (name for name in study.derive if absent.intersection(sources(study.derive, [name])))
    return frozenset(absent.union(made))


def _check_outcomes(study: Study, eligible: Table, values: Mapping[str, Array], rows: Mask) -> None:
    """Note a problem for each outcome that has no levels, and holds other numbers than 0 and 1."""
    for name in study.describe.outcomes:
        x = values[name][rows]
        problem = (
            "an outcome must be 0 or 1. For other codes declare its two levels under [columns], "
            "the event second, or make the event under [derive]."
        )
        complain(eligible, name, (x != 0) & (x != 1) & ~np.isnan(x), x, problem)


def _whole_follow_up(
    model: Model, values: dict[str, Array], ids: np.ndarray | None, site_of: Array | None
) -> dict[str, Array]:
    """A criterion on the outcome is of the patient: their first start, last stop, and any event."""
    names = values.keys() & {*model.times, model.outcome}
    if ids is None or not model.is_start_stop or not names:
        return values
    patients = ByPatient(len(ids), numbered(ids)).within(*([] if site_of is None else [site_of]))
    whole = dict(values)
    for name in names:
        sign = -1 if name == model.times[0] else 1
        whole[name] = sign * patients.to_rows(patients.largest(sign * values[name]))
    return whole


def _taken(table: Table, rows: Mask) -> Table:
    """Some rows of a table, with no problems yet. Its totals are counted from its end."""
    from_end = np.cumsum(rows) - 1 - rows.sum()
    return replace(
        table,
        cells={name: cells[rows] for name, cells in table.cells.items()},
        rows=table.rows[rows],
        problems=[],
        totals=[int(from_end[k]) for k in table.totals if rows[k]],
    )

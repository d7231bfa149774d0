"""Lists the tables of [describe]: whom each is of, and which other sums it could be taken from.

A table of all eligible patients and a model of the complete ones differ by the incomplete. If both
sum the same column and those are few, the difference shows their values. So a table names such
other sets of patients as its rivals, and is released only if it is far enough from each. It also
has a fallback: the same table of the model's patients, which is released in its place.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from enum import Enum, auto

from bfi_flower.families.cox import Cox
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.derive import is_blended, sources
from bfi_flower.study.model_rows import ONE_PATIENT, rows_setting
from bfi_flower.study.once import once_per_study
from bfi_flower.study.plan_checks import has_trial_tables, is_of_all_eligible, life_table_source
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of, row_sets, spoken
from bfi_flower.text import fold

ELIGIBLE = "[eligible]"  # the set of all eligible rows; no model can have this name
LIFE_TABLE, FLOW_BY_GROUP = "the life table", "the flow by group"


class Kind(Enum):
    COLUMN = auto()  # of Table 1: the counts of its levels, or its mean and sd
    LIFE = auto()
    OUTCOME = auto()
    MEDIAN = auto()
    FLOW = auto()


@dataclass(frozen=True)
class Patients:
    """Those in a model's set of rows, or among the ELIGIBLE, who have a value in some columns."""

    rows: str
    having: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    """One block of a plan's tables, which is released or withheld whole."""

    kind: Kind
    block: str
    patients: Patients
    rivals: tuple[Patients, ...] = ()
    rivals_by_level: tuple[Patients, ...] = ()  # those whose counts of each level are known too
    replaces: str | None = None  # for a fallback, the block in whose place it is released

    @property
    def column(self) -> str:
        """The column that it describes. For the life table that is the status."""
        return self.patients.having[-1]


@once_per_study
def tables_of(study: Study) -> list[Table]:
    """Return the tables in the order of the payload, in which the fallbacks come last."""
    if study.awaits_imputation:  # they leave in the second round, with all patients
        return []
    # Among the analysed, only a blend of columns can repeat another column with other gaps.
    can_differ = has_trial_tables(study) or is_blended(study.derive, study.describe.columns)
    return _with_rivals(study, _asked(study)) if can_differ else _asked(study)


def fallbacks(study: Study) -> dict[str, str]:
    """Map the block of each fallback to the block that it stands in for."""
    return {table.block: table.replaces for table in tables_of(study) if table.replaces}


def origin_of(study: Study, *columns: str) -> set[str]:
    """Return the columns of the export that these are made from, whatever their spelling."""
    return set(map(fold, sources(study.derive, columns)))


def _asked(study: Study) -> list[Table]:
    """Each table, of the main model's patients; but the life table is of its own model's."""
    describe = study.describe
    tables = [Table(Kind.COLUMN, f"{x} in Table 1", Patients(TOP, (x,))) for x in describe.columns]
    if describe.times:
        source = life_table_source(study, study.further)
        name, model = next((k, x.model) for k, x in models_of(study).items() if x is source)
        patients = Patients(row_sets(study)[name], (*model.times, model.outcome))
        tables.append(Table(Kind.LIFE, LIFE_TABLE, patients))
    tables += [
        Table(Kind.OUTCOME, f"the outcome {x}", Patients(TOP, (x,))) for x in describe.outcomes
    ]
    tables += [
        Table(Kind.MEDIAN, f"the median of {x}", Patients(TOP, (x,))) for x in describe.medians
    ]
    if describe.by and is_of_all_eligible(study):
        tables.append(Table(Kind.FLOW, FLOW_BY_GROUP, Patients(TOP)))
    return tables


def _with_rivals(study: Study, asked: list[Table]) -> list[Table]:
    """Of two tables that are too near each other, the earlier one is released.

    One may fall back while the other does not, so a table must also be far from the other's
    fallback.
    """
    of_models = [rivals_among(study, table, models_of(study)) for table in asked]
    origins = [origin_if_exact(study, table) for table in asked]
    if not is_of_all_eligible(study):
        narrow = [table.patients for table in asked]
    else:
        narrow = [_fallback(study, *each) for each in zip(asked, of_models, strict=True)]
    wide = [replace(table.patients, rows=ELIGIBLE) for table in asked]

    first, second = [], []
    for k, table in enumerate(asked):
        related = [j for j, origin in enumerate(origins) if j != k and origin & origins[k]]
        earlier = [j for j in related if j < k]
        on_narrow = _against(table, narrow[k], of_models[k], [narrow[j] for j in earlier])
        if not is_of_all_eligible(study):
            first.append(on_narrow)
            continue
        on_wide = _against(table, wide[k], of_models[k], [wide[j] for j in earlier])
        rivals = dict.fromkeys([*on_wide.rivals, *(narrow[j] for j in related)])
        first.append(replace(on_wide, rivals=tuple(rivals)))
        block = f"{table.block}, of the patients of {spoken(narrow[k].rows)}"
        second.append(replace(on_narrow, block=block, replaces=table.block))
    return first + second


def _against(
    table: Table, patients: Patients, of_models: dict[str, bool], of_tables: list[Patients]
) -> Table:
    rivals = dict.fromkeys([*map(Patients, of_models), *of_tables])
    by_level = (x for x in rivals if x in of_tables or of_models[x.rows])
    return Table(table.kind, table.block, patients, tuple(rivals), tuple(by_level))


def _fallback(study: Study, table: Table, of_models: dict[str, bool]) -> Patients:
    """The patients of the first model that sums the table's column, or else of the main one."""
    if table.kind is Kind.LIFE:
        return table.patients
    whole = (rows for rows in of_models if rows == TOP or rows_setting(study, rows) == "own")
    return replace(table.patients, rows=next(whole, TOP))


def origin_if_exact(study: Study, table: Table) -> set[str]:
    """Return the columns of the export that a table counts or sums, unless noise hides them."""
    is_noisy = table.kind is Kind.MEDIAN and study.privacy.noise >= ONE_PATIENT
    return set() if is_noisy else origin_of(study, *table.patients.having)


def rivals_among(study: Study, table: Table, models: Collection[str]) -> dict[str, bool]:
    """Return the sets of rows over which one of `models` sums a source of the table's columns.

    With each comes whether the model's sums show how many of those patients have each level.
    """
    origin, rivals = origin_if_exact(study, table), dict[str, bool]()
    for name, rows in row_sets(study).items():
        exact = _summed_by_model(study)[name] if name in models else {}
        if shared := [exact[source] for source in origin & exact.keys()]:
            if rows_setting(study, name) != "own":  # subgroups can add up to the main model's rows
                rivals.setdefault(TOP, False)
            rivals[rows] = rivals.get(rows, False) or any(shared)
    return rivals


@once_per_study
def _summed_by_model(study: Study) -> dict[str, dict[str, bool]]:
    return {name: summed_exactly(study, name) for name in models_of(study)}


def summed_exactly(study: Study, name: str) -> dict[str, bool]:
    """Return the columns of the export whose sums over a model's patients can be worked out.

    With each comes whether the counts of its levels are among those sums. Noise hides a model's
    covariates, but never the counts of its outcome. A trustee's sum of partial likelihoods holds
    only contrasts within each site's risk sets.
    """
    each = models_of(study)[name]
    model, found = each.model, dict[str, bool]()
    every_pair = not study.has_trustee or study.trustee.rules.pairs
    is_noisy = study.privacy.noise >= ONE_PATIENT
    is_contrast = study.has_trustee and isinstance(model.family, Cox)
    has_counts = each.moment_columns.any or bool(each.treatment)

    def add(columns: list[str], by_level: bool) -> None:
        for source in origin_of(study, *columns):
            found[source] = found.get(source, False) or by_level

    add([model.outcome], True)
    if has_counts or not (is_noisy or is_contrast):
        add([*model.columns], has_counts or every_pair or not model.family.steepness)
    if treated := propensity_model(each):
        add([*treated.columns], True)
    if name in study.subgroup_models:
        add([study.subgroup_models[name]], every_pair)
    return found

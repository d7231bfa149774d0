"""The models' estimates as a journal prints them: one in full, and several side by side."""

from itertools import islice

import numpy as np
import pandas as pd

from bfi_flower.report.accuracy import errors_name, fit_notes
from bfi_flower.report.labels import (
    criterion_label,
    further_models,
    joint_label,
    measure,
    named_models,
    order_note,
    outcome_label,
    product_label,
    row_labels,
)
from bfi_flower.report.numbers import (
    decimals,
    degrees,
    number,
    p_equals,
    p_value,
    ratio_interval,
    span,
)
from bfi_flower.report.section import Grid, Row, Section, sentences, upper_first
from bfi_flower.report.table import (
    RATIO_COLUMNS,
    basis_terms,
    coding_line,
    coefficients,
    effect_cell,
    for_reading,
    labelled,
    recorded,
)
from bfi_flower.results import nested
from bfi_flower.results.joint_tests import joint_tests
from bfi_flower.results.record import Record
from bfi_flower.results.wald import WaldTest
from bfi_flower.study.model import Model

_MOST_ABREAST = 4  # more do not fit the width of a page


def effects(record: Record) -> pd.DataFrame:
    """The shared effects of covariates, by label: as ratios where the family has them."""
    table = recorded(record, coefficients(record, sites=False))
    is_effect = table.index.isin(np.array(record.posterior.layout.names)[record.effects])
    is_effect &= ~table.index.isin(basis_terms(record))
    table = table.loc[is_effect, ["estimate", "lower", "upper"]].rename(index=row_labels(record))
    with np.errstate(over="ignore"):
        return np.exp(table) if record.study.model.ratio else table


def in_full(record: Record) -> Section | None:
    """The main model's shared and per-group terms."""
    table, ratio = for_reading(record, sites=False), record.study.model.ratio
    if not len(table):
        return None
    legend = sentences(
        ratio and f"A coefficient is the logarithm of its {ratio}.",
        basis_terms(record) and "The terms of a curve have one joint Wald test, and no ratios.",
        coding_line(record),
        (record.confirmation or not record.follow_up) and record.study.model.family.note,
    )
    title = "The main model in full" if _declared(record) else "Coefficients"
    grid = _with_joint_tests(record, coefficient_grid(record, table), list(table.index))
    return Section(title, [grid], legend, sentences(*fit_notes(record)))


def _declared(record: Record) -> list[str]:
    """The entries of [models] that the study's author wrote."""
    return [name for name in record.study.models if name not in record.study.subgroup_models]


def _with_joint_tests(record: Record, grid: Grid, terms: list[str]) -> Grid:
    """Several terms that belong together stand indented under their test."""
    by_term, rows = dict(zip(terms, grid.rows, strict=True)), []
    joints = {x.terms[0]: x for x in joint_tests(record) if x.is_curve or len(x.terms) > 1}
    for term in terms:
        if joint := joints.get(term):
            statistic, df, p = _test_cells(joint.test)
            cells = [joint_label(record.study.model, joint), f"χ² = {statistic} on {df} df"]
            rows.append(Row([*cells, *[""] * (len(grid.headings) - 3), p]))
            rows += [Row(by_term.pop(each).cells, "indented") for each in joint.terms]
        elif term in by_term:
            rows.append(by_term[term])
    return Grid(grid.headings, rows)


def coefficient_grid(record: Record, table: pd.DataFrame) -> Grid:
    """Of some rows of `coefficients`."""
    table, ratio = labelled(record, table), record.study.model.ratio
    columns = {"": list(table.index)}
    if ratio:
        ratios = table[RATIO_COLUMNS].to_numpy()
        columns[f"{upper_first(ratio)} (95% CI)"] = [ratio_interval(*each) for each in ratios]
    columns["Coefficient"] = [number(x) for x in table["estimate"]]
    ends = table[["lower", "upper"]].to_numpy()
    columns["95% CI"] = [span(low, high, max(4, decimals(high - low))) for low, high in ends]
    columns["SE"] = [number(x) for x in table["sd"]]
    if "df" in table:
        columns["df"] = [degrees(df) for df in table["df"]]
    columns["p"] = [p_value(p) for p in table["p"]]
    return Grid(list(columns), [Row(row) for row in zip(*columns.values(), strict=True)])


def side_by_side(record: Record) -> Section | None:
    if not (declared := _declared(record)):
        return None
    models, grids = iter(named_models(record).items()), []
    while further_models(record) and (some := dict(islice(models, _MOST_ABREAST))):
        grids.append(_abreast(record, some))
    withheld = [
        f"{name} has no result: {nested.why_withheld(record, name)}"
        for name in declared
        if name in record.withheld
    ]
    shown = named_models(record).values()
    ordinal = (each.study.model for each in shown if each.study.model.family.is_ordered)
    legend = sentences(
        "With 95% intervals. A blank is a term that the model lacks, or fits by site.",
        any(map(joint_tests, shown)) and "A p-value is of the joint Wald test of that row's terms.",
        *dict.fromkeys(map(order_note, ordinal)),
    )
    return Section("The models", grids, legend if grids else "", sentences(*withheld))


def _abreast(main: Record, models: dict[str, Record]) -> Grid:
    facts = [_facts(main, each) for each in models.values()]
    rows = [Row([name, *(each[name] for each in facts)]) for name in facts[0]]
    rows = [row for row in rows if any(row.cells[1:])]
    cells = [_effect_cells(each) for each in models.values()]
    measures = [upper_first(measure(each.study.model)) for each in models.values()]
    rows.append(Row(["Effect", *measures], "ruled"))
    for label in dict.fromkeys(label for each in cells for label in each):
        rows.append(Row([label, *(each.get(label, "") for each in cells)], "indented"))
    return Grid(["", *models], rows)


def _facts(main: Record, record: Record) -> dict[str, str]:
    """What a model is of and rests on. A fact is blank where no model has anything to say."""
    study, events, random = record.study, record.event_count, record.uncertainty.random
    narrower = [
        criterion_label(main.study, name, criterion)
        for name, criterion in study.include.items()
        if criterion != main.study.include.get(name)
    ]
    has_own_errors = any(
        errors_name(each) != errors_name(main) for each in further_models(main).values()
    )
    dispersion = record.uncertainty.dispersion
    return {
        "Outcome": outcome_label(study.model),
        "Family": study.family,
        "Subgroup": "; ".join(narrower),
        "Patients": f"{record.n:,}",
        "Events": "" if events is None else f"{events:,}",
        "Sites": f"{record.site_count:,}",
        "Random by site": ", ".join(random.terms) if random else "",
        "Errors": errors_name(record) if has_own_errors else "",
        "Dispersion": "" if dispersion is None else f"{dispersion:.2f}",
    }


def _effect_cells(record: Record) -> dict[str, str]:
    """By label, in the order of the terms. A joint test stands where its first term would."""
    model, labels, table = record.study.model, row_labels(record), effects(record)
    joints, cells = {each.terms[0]: each for each in joint_tests(record)}, {}
    for name, label in labels.items():
        if joint := joints.get(name):
            cells[joint_label(model, joint)] = p_equals(joint.test.pvalue)
        if label in table.index:
            cells[label] = effect_cell(model, *table.loc[label])
    return cells


def _test_cells(test: WaldTest) -> list[str]:
    return [f"{test.statistic:.1f}", str(test.df), p_value(test.pvalue)]


def joint_grid(record: Record) -> Grid | None:
    """For a table of coefficients that has no room for these rows."""
    model = record.study.model
    rows = [Row([joint_label(model, x), *_test_cells(x.test)]) for x in joint_tests(record)]
    return Grid(["Joint test", "χ²", "df", "p"], rows) if rows else None


def comparisons(record: Record) -> Section | None:
    models, rows = named_models(record), []
    for (a, b), test in nested.nearest_nested(models).items():
        added = _added(models[a].study.model, models[b].study.model)
        rows.append(Row([f"{b} against {a}", *_test_cells(test), added]))
    if not rows:
        return None
    legend = (
        "Each model against the nearest smaller one, on the same patients: a Wald test that all "
        "the terms that it adds are zero."
    )
    return Section("Nested models", [Grid(["", "χ²", "df", "p", "Terms added"], rows)], legend)


def _added(smaller: Model, larger: Model) -> str:
    """The columns behind the further terms."""
    products, extra = larger.design.products, nested.extra_terms(smaller, larger)
    added = ([part.factor.column for part in products[j]] for j in extra if j < len(products))
    return "; ".join(dict.fromkeys(product_label(larger, x) or "Intercept" for x in added))

"""What a reader is told that a row or a model means: its columns' labels, levels and units."""

from collections import Counter
from collections.abc import Iterable

from bfi_flower.report.section import upper_first
from bfi_flower.results.joint_tests import Joint, curved_columns
from bfi_flower.results.plan import NO_GROUP, OVERALL
from bfi_flower.results.record import Record
from bfi_flower.results.units import takes_scale
from bfi_flower.study.design import Part, Product
from bfi_flower.study.formula import Factor, Term
from bfi_flower.study.model import Model
from bfi_flower.study.plan import Criterion
from bfi_flower.study.study import Study
from bfi_flower.text import all_of, counted, listing


def row_labels(record: Record) -> dict[str, str]:
    """By parameter, as `params` names it. A term that varies has @ and its site or group."""
    layout = record.posterior.layout
    labels = {
        name: term_label(record.study.model, layout.terms[j], owner)
        for name, j, owner in zip(layout.names, layout.term_of, layout.owners, strict=True)
    }
    uses = Counter(labels.values())  # two columns can have one label
    return {name: f"{x} [{name}]" if uses[x] > 1 else x for name, x in labels.items()}


def term_label(model: Model, term: str, owner: str = "") -> str:
    """Such as "Sex: Male vs Female" or "Age, per 10 years (g)", for a `recorded` estimate."""
    j, design = model.terms.index(term), model.design
    at = f"@{owner}" if owner else ""
    if j >= len(design.names):
        label, unit = term, _nuisance_unit(model, term)
    else:
        parts = design.products[j]
        label = " * ".join(_part_label(model, part, parts) for part in parts) or term
        unit = outcome_unit(model)
    return f"{label}{at} ({unit})" if unit else label + at


def joint_label(model: Model, joint: Joint) -> str:
    """Such as "Age (spline)" or "Sex * Treatment (interaction)"."""
    return product_label(model, joint.columns) + ("" if joint.is_curve else " (interaction)")


def product_label(model: Model, columns: Iterable[str]) -> str:
    kinds = {name: f" ({kind})" for name, kind in curved_columns(model).items()}
    return " * ".join(column_label(model, x) + kinds.get(x, "") for x in dict.fromkeys(columns))


def column_label(model: Model, name: str) -> str:
    return model.columns[name].label or name


def amount(model: Model, name: str, value: float) -> str:
    """A value of a column, with its unit if it has one."""
    return f"{value:.10g} {model.columns[name].unit or ''}".rstrip()


def trait(model: Model, name: str, x: float) -> str:
    """Such as "Age = 70 years". A level is given by its position."""
    column = model.columns[name]
    value = column.shown(column.levels[int(x)]) if column.levels else amount(model, name, x)
    return f"{column_label(model, name)} = {value}"


def outcome_unit(model: Model) -> str:
    """The unit of a linear model's recorded effects, where there is something to say."""
    column, factor = model.columns[model.outcome], model.measured
    if not factor:
        return ""
    if not takes_scale(factor):
        return f"{factor.kind} {column.unit}" if column.unit else ""
    return column.unit or (f"units of {model.outcome}" if column.rescaled else "")


def fitted_unit(model: Model, term: str) -> str:
    """What 1 is worth in a term as it was fitted, where the outcome was centred or scaled."""
    center, scale = model.outcome_units
    j = model.terms.index(term)
    if (center, scale) == (0, 1):
        return outcome_unit(model) if j < len(model.design.names) else ""
    unit = f"{scale:.10g} {outcome_unit(model)}"
    if j >= len(model.design.names):
        return f"({unit})^2" if model.r_bfi else f"log of ({unit})^2"
    return f"{unit}, from {center:.10g}" if center and j in model.design.constant else unit


def _part_label(model: Model, part: Part, parts: Product) -> str:
    factor = part.factor
    column, label = model.columns[factor.column], column_label(model, factor.column)
    if column.levels:
        first = tuple(Part(factor) if each == part else each for each in parts)
        against = "" if first in model.design.products else f" vs {column.shown(column.levels[0])}"
        return f"{label}: {column.shown(column.levels[part.index])}{against}"
    if not takes_scale(factor):
        return f"{factor.kind}({label}{f' in {column.unit}' if column.unit else ''})"
    per = amount(model, factor.column, column.scale)
    if factor.kind == "power":
        label, per = f"{label}^{factor.numbers[0]:g}", f"({per})^{factor.numbers[0]:g}"
    elif factor.kind == "rcs":
        label = f"{label}, spline {part.index + 1}"
    return f"{label}, per {per}" if column.unit or column.scale != 1 else label


def _nuisance_unit(model: Model, term: str) -> str:
    if model.times:
        time = model.times[-1]
        has_unit = model.columns[time].unit or model.time_scale != 1
        return f"time unit: {amount(model, time, model.time_scale)}" if has_unit else ""
    if not (unit := outcome_unit(model)):
        return ""
    return (model.r_bfi and fitted_unit(model, term)) or f"variance in {unit}, squared"


def event_line(record: Record) -> str:
    """Which value of the outcome counts as the event, how often it was seen, and what competes."""
    return " ".join(filter(None, [_event(record), causes_line(record.study.model)]))


def causes_line(model: Model) -> str:
    shown = model.columns[model.outcome].shown
    others = [shown(cause) for k, cause in enumerate(model.causes, 1) if k != model.event]
    return model.family.describe_causes(listing(others)) if others else ""


def order_note(model: Model) -> str:
    """How to read the odds ratios of an ordinal model."""
    levels = ", ".join(map(model.columns[model.outcome].shown, model.outcome_levels))
    return (
        f"From lowest to highest, {column_label(model, model.outcome)} is {levels}. An odds ratio "
        "above 1 favours the higher levels."
    )


def outcome_label(model: Model) -> str:
    """The outcome, with the cause where several compete, or the event where that has a label."""
    column, label = model.columns[model.outcome], column_label(model, model.outcome)
    if model.causes or (model.event_levels and column.labels):
        return f"{label} = {column.shown(model.event_levels[model.event])}"
    return label


def _event(record: Record) -> str:
    model = record.study.model
    if model.family.is_ordered:
        return order_note(model)
    if not (levels := model.event_levels):
        return ""
    column, level, events = model.columns[model.outcome], levels[model.event], record.event_count
    text = f"The event is {model.outcome} = {level}"
    shown = column.shown(level) if column.labels else None
    if label := ": ".join(filter(None, [column.label, shown])):
        text += f" ({label})"
    if events is None:
        return f"{text}; these payloads do not hold its count."
    if record.study.id and model.is_start_stop:  # one patient can have several
        return f"{text}: {counted(events, 'event')} in {counted(record.n, 'patient')}."
    return f"{text}, in {events:,} of {record.n:,} {'patients' if record.study.id else 'rows'}."


def named_models(record: Record) -> dict[str, Record]:
    """The main model, and then each entry of [models] that has a result."""
    return {main_name(record): record, **further_models(record)}


def further_models(record: Record) -> dict[str, Record]:
    """Without those that `subgroups` made, which have a section of their own."""
    return {k: x for k, x in record.models.items() if k not in record.study.subgroup_models}


def main_name(record: Record) -> str:
    return "(main)" if "main" in record.study.models else "main"


def study_label(study: Study, name: str) -> str:
    """Of any column, also one that only [include] or [describe] uses."""
    return study.column(name).label or name


def level_label(study: Study, name: str, level: str) -> str:
    return study.column(name).shown(level)


def with_unit(study: Study, name: str) -> str:
    unit = study.column(name).unit
    return study_label(study, name) + (f" ({unit})" if unit else "")


def criterion_label(study: Study, name: str, criterion: Criterion) -> str:
    unit = None if criterion.levels else study.column(name).unit
    if criterion.levels:
        criterion = Criterion(levels=tuple(level_label(study, name, x) for x in criterion.levels))
    return criterion.describe(study_label(study, name)) + (f" {unit}" if unit else "")


def eligibility(study: Study) -> str:
    return " and ".join(criterion_label(study, *each) for each in study.include.items())


def group_label(study: Study, group: str) -> str:
    """A heading for one of the groups that [describe] splits its tables by."""
    by = study.describe.by
    if group == OVERALL or not by:
        return "Overall"
    if group == NO_GROUP:
        return f"{study_label(study, by)}: unknown"
    return f"{study_label(study, by)}: {level_label(study, by, group.removeprefix(f'{by}='))}"


def measure(model: Model) -> str:
    """What a covariate's effect is shown as."""
    return model.ratio or model.family.effect


def effect_heading(model: Model) -> str:
    """Such as "Odds ratio (95% CI)", or "Difference, g (95% CI)" where the rows have no unit."""
    unit = outcome_unit(model)
    return f"{upper_first(measure(model))}{f', {unit}' if unit else ''} (95% CI)"


def model_words(model: Model, main: Model | None = None) -> str:
    """Such as "a logistic regression (outcome: Death; covariates: Age and Sex)".

    What it shares with the `main` model is not spelled out again.
    """
    formula, (outcome, *_) = model.formula, model.formula.outcome
    terms, details = set(map(frozenset, formula.terms)), []
    if terms and main and terms == set(map(frozenset, main.formula.terms)):
        details.append("covariates as in the main model")
    elif terms:
        details.append(f"covariates: {all_of(_term(model, term) for term in formula.terms)}")
    if formula.offsets:
        details.append(f"offset: {all_of(_factor(model, x) for x in formula.offsets)}")
    if formula.strata:
        details.append(f"stratified by {all_of(_factor(model, x) for x in formula.strata)}")
    if not formula.intercept:
        details.append("no intercept")
    said = _factor(model, outcome) if model.measured else outcome_label(model)
    if model.causes:
        cause = model.columns[model.outcome].shown(model.event_levels[model.event])
        said = f"the {model.family.hazard_name} of {cause}"
    if model.times:
        said += f", over {' to '.join(column_label(model, name) for name in model.times)}"
    return model.family.describe(f"outcome: {said}", *details)


def _term(model: Model, term: Term) -> str:
    factors = [_factor(model, factor) for factor in term]
    return factors[0] if len(term) == 1 else f"the interaction of {' with '.join(factors)}"


def _factor(model: Model, factor: Factor) -> str:
    label = column_label(model, factor.column)
    if factor.kind == "rcs":
        knots = ", ".join(f"{knot:.10g}" for knot in factor.numbers)
        return f"{label} [restricted cubic spline with knots at {knots}]"
    if factor.kind == "power":
        return f"{label}^{factor.numbers[0]:g}"
    return label if factor.kind == "plain" else f"{factor.kind}({label})"

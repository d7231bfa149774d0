"""A model in the words of a methods paragraph, with its columns by their labels."""

from bfi_flower.report.labels import column_label, outcome_label
from bfi_flower.study.formula import Factor, Term
from bfi_flower.study.model import Model
from bfi_flower.text import all_of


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

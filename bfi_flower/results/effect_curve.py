"""The effect of a numeric column over a grid of its values, as a spline or a power shapes it."""

from collections.abc import Mapping, Sequence
from math import floor, log10
from typing import Any

import numpy as np
import pandas as pd

from bfi_flower.errors import StudyError
from bfi_flower.models.linalg import Array
from bfi_flower.results import descriptives, table_one
from bfi_flower.results.curves import event_moments
from bfi_flower.results.plan import OVERALL
from bfi_flower.results.record import Record
from bfi_flower.results.standardized import monomial
from bfi_flower.results.units import takes_scale
from bfi_flower.results.wald import contrasts
from bfi_flower.study.design import Part
from bfi_flower.study.formula import Factor
from bfi_flower.study.model import Model
from bfi_flower.text import suggest

_POINTS = 101
_Span = tuple[float, float]  # between which most patients lie, in recorded units


def curve(
    record: Record,
    column: str,
    values: Sequence[float] | Array | None = None,
    reference: float | None = None,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The difference in the linear predictor between each of `values` and `reference`."""
    model, layout = record.study.model, record.posterior.layout
    places = _places(record, column)
    grid = default_grid(record, column) if values is None else _checked(model, column, values)
    if reference is None:
        reference = default_reference(model, column, grid)
    x = np.append(grid, _checked(model, column, reference)[0])
    held = {name: np.full(len(x), value) for name, value in held_at(model, column, at).items()}
    products = [model.design.products[j] for j in places]
    X = model.design.matrix(held | {column: x}, len(x), products)
    R = np.zeros((len(grid), len(layout.names)))
    R[:, [layout.names.index(model.terms[j]) for j in places]] = X[:-1] - X[-1]
    table = contrasts(record, map(str, grid), R, alpha)[["estimate", "sd", "lower", "upper"]]
    if model.ratio:
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["estimate", "lower", "upper"]].to_numpy())
        table[["ratio", "ratio_lower", "ratio_upper"]] = ratios
    table.attrs["reference"] = float(x[-1])
    return table.set_axis(pd.Index(grid, name=column))


def _places(record: Record, column: str) -> list[int]:
    """The terms that hold the column. Raises StudyError unless they give one curve."""
    study, model = record.study, record.study.model
    in_terms = {factor.column for term in model.formula.terms for factor in term}
    numeric = [x for x in model.formula.covariates if x in in_terms and not model.columns[x].levels]
    if column not in numeric:
        choices = suggest(str(column), numeric) if numeric else "It has none."
        raise StudyError(f"{column!r} is no numeric covariate of this model. {choices}")
    products = enumerate(model.design.products)
    places = [j for j, parts in products if any(part.factor.column == column for part in parts)]
    if any(study.varies_by[j] for j in places):
        raise StudyError(
            f"The effect of {column!r} differs between sites, so it is no one curve. Use predict "
            "with a site, or take it out of [heterogeneity]."
        )
    return places


def _checked(model: Model, column: str, values: Any) -> Array:
    try:
        x = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        x = np.array([np.nan])
    if x.ndim > 1 or not len(x) or not np.isfinite(x).all():
        raise StudyError(f"Give finite numbers for {column!r}, in its recorded units.")
    kinds = {factor.kind for factor in _factors(model, column)}
    if ("log" in kinds and x.min() <= 0) or ("sqrt" in kinds and x.min() < 0):
        raise StudyError(f"The model takes the log or sqrt of {column!r}. Give values above zero.")
    return x


def _factors(model: Model, column: str) -> list[Factor]:
    return [factor for term in model.formula.terms for factor in term if factor.column == column]


def _knots(model: Model, column: str) -> list[float]:
    return sorted({x for f in _factors(model, column) if f.kind == "rcs" for x in f.numbers})


def held_at(model: Model, column: str, at: Mapping[str, Any] | None = None) -> dict[str, float]:
    """The value of each column that interacts with this one; a level by its position."""
    crossed = (term for term in model.formula.terms if any(f.column == column for f in term))
    held = {}
    for factor in (factor for term in crossed for factor in term if factor.column != column):
        center = model.columns[factor.column].center
        held[factor.column] = center if takes_scale(factor) or center > 0 else 1.0
    for name, value in (at or {}).items():
        if name not in held:
            choices = suggest(name, held) if held else "Drop `at`."
            raise StudyError(f"{name!r} does not interact with {column!r}. {choices}")
        levels = model.columns[name].levels
        if levels and str(value) not in levels:
            raise StudyError(f"{value!r} is no level of {name!r}. {suggest(str(value), levels)}")
        held[name] = levels.index(str(value)) if levels else _checked(model, name, value)[0]
    return held


def default_reference(model: Model, column: str, grid: Array) -> float:
    """The column's center if the grid holds it, or else a round value near the middle."""
    center, low, high = model.columns[column].center, grid.min(), grid.max()
    is_allowed = center > 0 or all(map(takes_scale, _factors(model, column)))
    if is_allowed and (low < center < high or (center and low <= center <= high)):
        return center
    middle = float(np.median(_knots(model, column) or grid))
    return middle if low == high or _knots(model, column) else _rounded(middle, high - low)


def default_grid(record: Record, column: str, main: Record | None = None) -> Array:
    """Values that patients are likely to have. No site sends its lowest and highest.

    `main` is the main model, if this is a further one, for its Table 1.
    """
    model = record.study.model
    declared, ends = model.columns[column], _knots(model, column)
    is_positive = not all(map(takes_scale, _factors(model, column))) or bool(ends and ends[0] >= 0)
    usual = _sent_span(record, column, main or record)
    if not (usual or ends):
        usual = _span_by_intercept(record, column) or _span_by_square(record, column)
    if not (usual or ends or declared.range) and declared.rescaled:
        usual = _two_sds(declared.center, declared.scale)
    if usual and usual[0] < usual[1]:
        low, high = usual
        low = low if low > 0 or not is_positive else high / 50
        sd = abs(high - low) / 4
        ends = [*ends, _rounded(low, min(sd, abs(low) or sd)), _rounded(high, sd)]
    ends = np.clip(ends or declared.range or [], *(declared.range or (None, np.inf))).tolist()
    if len(set(ends)) < 2:
        raise StudyError(
            f"The result does not tell which values {column!r} takes. Pass them to `curve`, or "
            "declare its range under [columns]."
        )
    grid = np.linspace(min(ends), max(ends), _POINTS)
    return _checked(model, column, grid[grid > 0] if is_positive and not grid[0] else grid)


def _rounded(x: float, spread: float) -> float:
    """With the decimals that give `spread` two significant digits."""
    return round(float(x), 1 - floor(log10(spread)))


def _two_sds(mean: float, sd: float) -> _Span:
    return mean - 2 * sd, mean + 2 * sd


def _sent_span(record: Record, column: str, main: Record) -> _Span | None:
    """From Table 1 or `descriptives`. Quartiles are widened by their distance to each side."""
    found = pd.Series()
    if main.plan and column in (*main.plan.columns, *main.plan.medians):
        found = table_one.table_one(main).loc[column, OVERALL].dropna()
    elif record.moments and column in (sent := descriptives.descriptives(record)).index:
        found = sent.loc[column]
    if "sd" in found:
        return _two_sds(found["mean"], found["sd"])
    if "q1" in found and "q3" in found and found["q1"] < found["q3"]:
        return 2 * found["q1"] - found["q3"], 2 * found["q3"] - found["q1"]
    return None


def _span_by_intercept(record: Record, column: str) -> _Span | None:
    """A fit's curvature holds about the mean and variance of each term, beside an intercept."""
    model, design = record.study.model, record.study.model.design
    if not model.level.any() or record.study.hidden_terms.any():
        return None
    for factor in _factors(model, column):
        if factor.kind != "power" and (Part(factor),) in design.products:
            mean, variance = (
                x[design.products.index((Part(factor),))] for x in event_moments(record)
            )
            ends = np.array(_two_sds(mean, np.sqrt(variance)))
            low, high = design.recorded(factor, ends.clip(0) if factor.kind == "sqrt" else ends)
            return (low, high) if np.isfinite(high) else None
    return None


def _span_by_square(record: Record, column: str) -> _Span | None:
    """For a column that the model has with its square, as a Cox model can without an intercept.

    The precision of those two coefficients is a multiple of the covariance of x and x². For a
    normal x, cov(x, x²) is 2 mean var(x), and what x leaves unexplained of x² is 2 var(x)².
    """
    model, posterior = record.study.model, record.posterior
    places = _places(record, column)
    powers = [monomial(model.design.products[j]) for j in places]
    wanted = [frozenset([(Part(Factor(column)), power)]) for power in (1, 2)]
    if not set(wanted) <= set(powers):
        return None
    entries = np.array([posterior.layout.names.index(model.terms[j]) for j in places])
    cov = posterior.covariance(posterior.select(entries))
    units = np.outer(*[np.sqrt(np.diag(cov))] * 2)
    first_two = np.ix_(*[[powers.index(each) for each in wanted]] * 2)
    (xx, xq), (_, qq) = (np.linalg.pinv(cov / units) / units)[first_two]
    variance, declared = (qq - xq**2 / xx) / (2 * xx), model.columns[column]
    if not variance > 0:
        return None
    mean = declared.center + declared.scale * xq / (2 * xx)
    return _two_sds(mean, declared.scale * np.sqrt(variance))

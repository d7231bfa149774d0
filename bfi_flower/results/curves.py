"""A typical patient and their survival curves, where no patients or times are given.

No site sends either, so both are inferred from the best that a result knows.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bfi_flower.families.hazard import ParametricHazard
from bfi_flower.models.linalg import Array, inverse
from bfi_flower.results import descriptives, table_one
from bfi_flower.results.patients import Patients
from bfi_flower.results.plan import OVERALL
from bfi_flower.results.predict import log_cumulative_hazard, predict_survival
from bfi_flower.results.record import Record
from bfi_flower.study.design import Part
from bfi_flower.study.formula import Factor
from bfi_flower.study.model import Model
from bfi_flower.study.plan_checks import life_table_source

_TWO_VALUES = 0.03  # how near a variance must come to that of two neighbouring whole numbers
_MOST_CURVES = 6


def event_moments(record: Record) -> tuple[Array, Array]:
    """About the mean and variance of each design column among the events.

    A parametric hazard's curvature is a sum of x x' over the rows, weighted by their cumulative
    hazards, and its `log_rate` is a column of ones. Any other model with an intercept gives the
    moments under its own weights.
    """
    model, posterior = record.study.model, record.posterior
    largest = int(np.argmax(record.local.n)) if record.local else 0
    precision = inverse(posterior.covariance(posterior.select(posterior.layout.index[largest])))
    ones, p = model.level, len(model.design.names)
    total = ones @ precision @ ones
    mean = precision[:p] @ ones / total
    return mean, np.maximum(np.diag(precision)[:p] / total - mean**2, 0)


def typical_patient(record: Record, main: Record) -> dict[str, float]:
    """For each covariate its commonest level, by position, or a round value near its mean.

    Table 1 of the `main` model says those best, then the moments, and else the curvature does.
    """
    model, values = record.study.model, {}
    pairs = zip(*event_moments(record), strict=True)
    inferred = dict(zip(model.design.products, pairs, strict=True))
    sent = descriptives.descriptives(record) if record.moments else None
    described = main.plan.columns if main.plan else {}
    for name in model.formula.covariates:
        table = None
        if name in described:
            table = table_one.described(main.study, name, described[name])[OVERALL]
        if levels := model.columns[name].levels:
            if table is not None:
                shares = [table[f"n[{level}]"] for level in levels]
            else:
                terms = [(Part(Factor(name), k),) for k in range(len(levels))]
                shares = _completed([inferred.get(term, (np.nan,))[0] for term in terms])
                if sent is not None:
                    shares = _completed([sent["mean"].get(f"{name}[{x}]", np.nan) for x in levels])
            values[name] = float(np.argmax(shares))
        elif table is not None:
            values[name] = _round(table["mean"], table["sd"])
        elif sent is not None and name in sent.index:
            values[name] = _round(*sent.loc[name])
        else:
            values[name] = _inferred_number(record, name, inferred)
    return values


def _completed(shares: list[float]) -> list[float]:
    """The reference level has no column, and takes what the others leave."""
    return list(np.nan_to_num(shares, nan=1 - np.nansum(shares)))


def _inferred_number(
    record: Record, name: str, inferred: Mapping[tuple[Part, ...], tuple[float, float]]
) -> float:
    """Those with an event are not typical, so the study's centre is better, if it lies near."""
    model = record.study.model
    center = model.columns[name].center
    for factor in model.formula.factors:
        if factor.column == name and factor.kind != "power" and (Part(factor),) in inferred:
            x, variance = inferred[Part(factor),]
            mean, above = model.design.recorded(factor, np.array([x, x + np.sqrt(variance)]))
            sd = abs(above - mean)
            return center if center and abs(center - mean) < sd else _round(mean, sd)
    return center or 1.0


def _round(mean: float, sd: float) -> float:
    """To three digits. A code with two values, such as 0 and 1, takes the commoner."""
    share = mean % 1
    if abs(sd**2 - share * (1 - share)) <= _TWO_VALUES * sd**2:
        return float(round(mean))
    return float(f"{mean:.3g}")


def has_fitted_curve(model: Model) -> bool:
    """Whether the fit alone gives a survival curve, with no baseline from a follow-up."""
    return isinstance(model.family, ParametricHazard) and bool(model.family.curve)


def default_times(record: Record, count: int) -> Array:
    """Up to the end of the time's declared range, or else to about where follow-up ended."""
    model = record.study.model
    if declared := model.columns[model.times[-1]].range:
        return np.linspace(0, declared[1], count + 1)
    index = record.posterior.layout.index[:200]
    X = np.tile(event_moments(record)[0], (len(index), 1))
    patients = Patients(X, np.zeros(len(X)), index, pd.RangeIndex(len(X)))
    grid = np.geomspace(1e-6, 1e10, 800)
    log_H = np.median(log_cumulative_hazard(record, patients, grid)[0], axis=0)
    # The cumulative hazards of all patients add up to the events, and some are followed longer.
    share = min(max(record.events, 1) / record.n, 0.95)
    reached = np.flatnonzero(log_H >= min(np.log(-1.5 * np.log1p(-share)), np.nanmax(log_H) - 0.02))
    return np.linspace(0, float(f"{grid[reached[0]]:.2g}"), count + 1)


class Curves(NamedTuple):
    patient: dict[str, float]  # by column, less `split`; a level by its position
    split: str | None  # the column whose levels the curves are for
    lines: dict[str, pd.DataFrame]  # by level, or by site or group; under "" if there is just one


def typical_curves(record: Record, main: Record, by_site: bool) -> Curves | None:
    """A typical patient's curves: by site or group where terms vary, and otherwise by the levels
    of the column that [describe] splits by, or of the first that has them.
    """
    study, model, layout = record.study, record.study.model, record.posterior.layout
    if not has_fitted_curve(model) or (study.hidden_terms if by_site else study.own).any():
        return None
    values, describe = typical_patient(record, main), main.study.describe
    with_levels = [name for name in values if model.columns[name].levels]
    split = describe.by if describe.by in with_levels else next(iter(with_levels), None)
    profiles = {"": (values, 0)}
    if any(layout.varies_by):
        sizes = record.local.n if record.local else np.zeros(len(layout.sites))
        split, profiles = None, {}
        for k in np.argsort(-sizes, kind="stable"):
            owners = dict.fromkeys(layout.owners[i] for i in layout.index[k] if layout.owners[i])
            profiles.setdefault(", ".join(owners), (values, int(k)))
    elif split:
        levels = enumerate(model.design.levels(Factor(split)))
        profiles = {level: (values | {split: k}, 0) for k, level in levels}

    source = life_table_source(main.study, main.study.further)
    is_public = describe.times and source and source.model.times == model.times
    times = np.linspace(0, describe.times[-1], 81) if is_public else default_times(record, 80)
    lines = {}
    for label, (profile, k) in list(profiles.items())[:_MOST_CURVES]:
        row = {name: np.array([value], dtype=float) for name, value in profile.items()}
        patient = Patients.of(record, row, layout.index[[k]], pd.RangeIndex(1))
        lines[label] = predict_survival(record, patient, times, 0.05)
    return Curves({name: x for name, x in values.items() if name != split}, split, lines)

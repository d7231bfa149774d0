"""A typical patient, from the best that a result knows of its patients."""

from collections.abc import Mapping

import numpy as np

from bfi_flower.models.linalg import Array, inverse
from bfi_flower.results import descriptives, table_one
from bfi_flower.results.plan import OVERALL
from bfi_flower.results.record import Record
from bfi_flower.study.design import Part
from bfi_flower.study.formula import Factor

_TWO_VALUES = 0.03  # how near a variance must come to that of two neighbouring whole numbers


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

"""Survival curves where no patients or times are given. No site sends either; both are inferred."""

import numpy as np
import pandas as pd

from bfi_flower.models.linalg import Array, inverse
from bfi_flower.results.patients import Patients
from bfi_flower.results.predict import log_cumulative_hazard, predict_survival
from bfi_flower.results.record import Record
from bfi_flower.study.design import Part
from bfi_flower.study.formula import Factor

_MOST_CURVES = 6


def _typical_row(record: Record) -> Array:
    """The design row whose hazard is known best, which is about the mean among the events."""
    model, posterior = record.study.model, record.posterior
    largest = int(np.argmax(record.local.n)) if record.local else 0
    precision = inverse(posterior.covariance(posterior.select(posterior.layout.index[largest])))
    rates = model.positions("log_rate", "")
    return (
        precision[: len(model.design.names), rates].sum(axis=1)
        / precision[np.ix_(rates, rates)].sum()
    )


def default_times(record: Record, count: int) -> Array:
    """Up to the end of the time's declared range, or else to about where follow-up ended."""
    model = record.study.model
    if declared := model.columns[model.times[-1]].range:
        return np.linspace(0, declared[1], count + 1)
    index = record.posterior.layout.index[:200]
    X = np.tile(_typical_row(record), (len(index), 1))
    patients = Patients(X, np.zeros(len(X)), index, pd.RangeIndex(len(X)))
    grid = np.geomspace(1e-6, 1e10, 800)
    log_H = np.median(log_cumulative_hazard(record, patients, grid)[0], axis=0)
    # The cumulative hazards of all patients add up to the events, and some are followed longer.
    share = min(max(record.events, 1) / record.n, 0.95)
    reached = np.flatnonzero(log_H >= min(np.log(-1.5 * np.log1p(-share)), np.nanmax(log_H) - 0.02))
    return np.linspace(0, float(f"{grid[reached[0]]:.2g}"), count + 1)


def typical_curves(record: Record, by_site: bool) -> tuple[str, dict[str, pd.DataFrame]]:
    """A description of a typical patient, and that patient's curves: by site or group where
    terms vary, and otherwise by the levels of the first column that has them.
    """
    study, model, layout = record.study, record.study.model, record.posterior.layout
    if not model.baseline or (study.own.any() and (study.masked or not by_site)):
        return "", {}
    typical = dict(zip(model.design.products, _typical_row(record), strict=True))
    values, described = {}, {}
    for name in model.formula.covariates:
        column, value = model.columns[name], 0.0
        if not column.levels:
            value = column.center or 1.0
            for factor in model.formula.factors:
                x = typical.get((Part(factor),))
                if factor.column == name and factor.kind != "power" and x is not None:
                    value = float(f"{model.design.recorded(factor, x):.3g}")
        values[name] = value
        described[name] = f"{name} = {column.levels[0] if column.levels else f'{value:g}'}"

    profiles = {"All patients": (values, 0)}
    split = next((name for name in values if model.design.levels(Factor(name))), None)
    if any(layout.varies_by):
        order = (
            np.argsort(-record.local.n, kind="stable") if record.local else range(len(layout.sites))
        )
        profiles = {}
        for k in order:
            owners = dict.fromkeys(layout.owners[i] for i in layout.index[k] if layout.owners[i])
            profiles.setdefault(", ".join(owners), (values, int(k)))
    elif split:
        del described[split]
        levels = enumerate(model.design.levels(Factor(split)))
        profiles = {f"{split} = {level}": (values | {split: k}, 0) for k, level in levels}

    times, curves = default_times(record, 80), {}
    for label, (profile, k) in list(profiles.items())[:_MOST_CURVES]:
        row = {name: np.array([value], dtype=float) for name, value in profile.items()}
        patient = Patients.of(record, row, layout.index[[k]], pd.RangeIndex(1))
        curves[label] = predict_survival(record, patient, times, 0.05)
    return ", ".join(described.values()), curves

"""Survival curves where no patients or times are given. No site sends either; both are inferred."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bfi_flower.families.hazard import ParametricHazard
from bfi_flower.models.linalg import Array
from bfi_flower.results.patients import Patients
from bfi_flower.results.predict import log_cumulative_hazard, predict_survival
from bfi_flower.results.record import Record
from bfi_flower.results.typical import event_moments, typical_patient
from bfi_flower.study.formula import Factor
from bfi_flower.study.model import Model
from bfi_flower.study.plan_checks import life_table_source

_MOST_CURVES = 6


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

"""Predictions with intervals: made on the link scale, then carried to the outcome's."""

from collections.abc import Sequence
from math import prod
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import expit

from bfi_flower.errors import StudyError
from bfi_flower.families.hazard import ParametricHazard
from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.results.intervals import interval_ends, survival_table
from bfi_flower.results.patients import NEW_SITE, Patients
from bfi_flower.results.record import Record


def linear_predictor(record: Record, patients: Patients, theta: Array | None = None) -> Array:
    p = patients.X.shape[1]
    beta = (record.posterior.theta if theta is None else theta)[patients.index[:, :p]]
    return (patients.X * beta).sum(axis=1) + patients.offset


def _spread(
    record: Record, gradient: Array, patients: Patients
) -> tuple[Array, Array, Array | None]:
    """The delta method, for each gradient of each patient: a shift, a variance and its df."""
    repeats, gradient = prod(gradient.shape[1:-1]), gradient.reshape(-1, gradient.shape[-1])
    posterior, index = record.posterior, patients.index.repeat(repeats, axis=0)
    shift, variance = np.zeros((2, len(index)))
    df = record.uncertainty.df
    if df is not None:
        df = np.where(gradient != 0, df[index], df.max()).min(axis=1)
    if (random := record.uncertainty.random) and patients.site is not None:
        gradient, sites = gradient.copy(), patients.site.repeat(repeats)
        for site in np.unique(sites):
            at, known = sites == site, None if site == NEW_SITE else int(site)
            shift[at], gradient[at], variance[at] = random.for_rows(posterior, gradient[at], known)
        if record.study.hides_sites:  # its one effect shifts all pieces of a baseline together
            variance[:] = random.sd[0] ** 2
        if df is not None:
            df[sites == NEW_SITE] = max(record.site_count - 2, 1)
    for rows in row_blocks(len(index), len(posterior.cov)):
        variance[rows] += posterior.variances(posterior.place(gradient[rows], index[rows]))
    return shift, variance, df


def predict_means(
    record: Record, patients: Patients, alpha: float, observation: bool
) -> pd.DataFrame:
    """Predict a probability, a mean in recorded units or a relative hazard, by family."""
    model, gradient = record.study.model, np.zeros(patients.index.shape)
    gradient[:, : patients.X.shape[1]] = patients.X
    shift, variance, df = _spread(record, gradient, patients)
    if observation:
        variance += model.family.dispersion(record.posterior.theta[patients.index[:, -1:]])
    columns = interval_ends(linear_predictor(record, patients) + shift, variance, alpha, df)
    with np.errstate(over="ignore"):
        means = {name: model.recorded(model.family.mean(eta)) for name, eta in columns.items()}
    return pd.DataFrame(means, patients.labels)


def predict_levels(record: Record, patients: Patients, alpha: float) -> pd.DataFrame:
    """The chance of each level of an ordered outcome, with the interval taken on its log odds."""
    model, p = record.study.model, patients.X.shape[1]
    levels, further = model.outcome_levels, record.posterior.theta[patients.index[:, p:]]
    log_odds, in_further = model.family.level_log_odds(linear_predictor(record, patients), further)
    in_beta = (in_further @ model.family.level)[..., None] * patients.X[:, None, :]
    gradient = np.nan_to_num(np.concatenate([in_beta, in_further], axis=2))
    shift, variance, df = _spread(record, gradient, patients)
    if shift.any():  # a site's random slopes move η, and the chances must still add up to 1
        flat = np.hstack([patients.X, np.zeros_like(further)])
        eta = linear_predictor(record, patients) + _spread(record, flat, patients)[0]
        log_odds = model.family.level_log_odds(eta, further)[0]
    columns = interval_ends(log_odds.ravel(), variance, alpha, df)
    table = {"level": np.tile(levels, len(further))} | {k: expit(x) for k, x in columns.items()}
    return pd.DataFrame(table, patients.labels.repeat(len(levels)))


def log_cumulative_hazard(record: Record, patients: Patients, times: Array) -> tuple[Array, Array]:
    """log H(t | x) by row and time, and its gradient by row, time and term."""
    model, (n, p) = record.study.model, patients.X.shape
    family = cast(ParametricHazard, model.family)
    log_H, gradient = np.empty((n, len(times))), np.empty((n, len(times), len(model.terms)))
    gradient[:, :, :p] = patients.X[:, None, :]
    baselines, which = np.unique(patients.index[:, p:], axis=0, return_inverse=True)
    for k, entries in enumerate(baselines):
        omega, rows = record.posterior.theta[entries], which.ravel() == k
        log_H[rows], gradient[rows, :, p:] = family.log_cumulative(omega, times / model.time_scale)
    return log_H + linear_predictor(record, patients)[:, None], gradient


def predict_survival(
    record: Record, patients: Patients, times: Sequence[float] | Array, alpha: float
) -> pd.DataFrame:
    """S(t | x) = exp(-H), with the interval taken on log H so that it stays between 0 and 1."""
    t = np.atleast_1d(np.asarray(times, dtype=float))
    if t.ndim != 1 or not (np.isfinite(t) & (t >= 0)).all():
        raise StudyError("Times must be numbers from zero, in the unit in which they are recorded.")
    log_H, gradient = log_cumulative_hazard(record, patients, t)
    at_site, variance, df = _spread(record, gradient, patients)
    return survival_table(patients.labels, t, log_H.ravel() + at_site, variance, alpha, df)

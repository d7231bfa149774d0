"""Predictions with intervals: made on the link scale, then carried to the outcome's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bfi_flower.errors import DataError, PrivacyError, StudyError
from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.results.record import Record
from bfi_flower.results.wald import quantile
from bfi_flower.study.design import Values
from bfi_flower.tables.read import Data, read_table
from bfi_flower.tables.rows import interpret, request_for
from bfi_flower.tables.sites import read_labels
from bfi_flower.tables.table import ReadOptions, refuse
from bfi_flower.text import listing


@dataclass
class Patients:
    """Rows to predict for. A row with a missing value gets NaN."""

    X: Array
    offset: Array
    index: Index  # for each row, the combined parameter of each term
    labels: pd.Index

    @classmethod
    def of(cls, record: Record, values: Values, index: Index, labels: pd.Index) -> "Patients":
        design, n = record.study.model.design, len(index)
        offset = design.offset(values)
        offset = np.zeros(n) if offset is None else offset
        for column in values.values():
            offset[np.isnan(column)] = np.nan
        return cls(np.nan_to_num(design.matrix(values, n)), offset, index, labels)


def read_patients(
    record: Record,
    data: Data,
    site: str | None,
    site_column: str | None,
    options: ReadOptions | None,
) -> Patients:
    study, model, layout = record.study, record.study.model, record.posterior.layout
    if not model.family.has_likelihood:
        raise StudyError("A result from plain arrays has no model to predict with. Use its params.")
    if study.masked and study.own.any():
        raise PrivacyError(
            'Masked mode withholds the per-site terms. To predict, use mode = "sealed".'
        )
    varies = any(layout.varies_by)
    if (site is not None and site_column) or (varies and site is None and not site_column):
        raise StudyError(
            "Some terms differ by site, so say where the patients are: with either site= or "
            "site_column= (--site or --site-column)."
        )
    column = site_column if varies else None
    names = model.formula.covariates
    table = read_table(data, request_for(model, names, [column] if column else [], options))
    rows = table.rows if table.cells else ["all"]  # a file's rows are found by their cells
    labels = data.index if isinstance(data, pd.DataFrame) else pd.Index(rows, name="row")
    site_of, sites = np.zeros(len(labels)), [str(site)]
    if column:
        refuse(table.source, [] if column in table.cells else table.problems)
        site_of, sites = read_labels(table, column, dict.fromkeys(layout.sites))
    values = interpret(model, table, names)
    index = np.array([_site_index(record, name) for name in sites] if varies else []).reshape(
        -1, len(layout.terms)
    )
    index = np.vstack([index, layout.index[:1]]).astype(np.intp)
    patients = Patients.of(record, values, index[np.nan_to_num(site_of).astype(np.intp)], labels)
    patients.offset[np.isnan(site_of)] = np.nan
    return patients


def _site_index(record: Record, site: str) -> Index:
    """A site that took no part can be predicted for, if it needs only its group's terms."""
    layout, study = record.posterior.layout, record.study
    if site in layout.sites:
        return layout.index[layout.sites.index(site)]
    if site in study.sites and not layout.own.any():
        wanted = {by: study.attribute(site, by) for by in study.groupings}
        names = [
            t if by is None else f"{t}@{wanted[by]}"
            for t, by in zip(layout.terms, layout.varies_by, strict=True)
        ]
        if set(names) <= set(layout.names):
            return np.array([layout.names.index(name) for name in names])
    raise DataError(
        f"Site {site!r} is unknown to this result, so it has no terms of its own. Known sites: "
        f"{listing(layout.sites, 12)}."
    )


def linear_predictor(record: Record, patients: Patients, theta: Array | None = None) -> Array:
    p = patients.X.shape[1]
    beta = (record.posterior.theta if theta is None else theta)[patients.index[:, :p]]
    return (patients.X * beta).sum(axis=1) + patients.offset


def error_variance(record: Record, patients: Patients, theta: Array) -> Array:
    last = theta[patients.index[:, -1]]
    return last if record.study.model.r_bfi else np.exp(last)


def _sd(record: Record, gradient: Array, index: Index) -> Array:
    """The delta method, for one gradient a row."""
    posterior, variance = record.posterior, np.empty(len(index))
    for rows in row_blocks(len(index), len(posterior.cov)):
        variance[rows] = posterior.variances(posterior.place(gradient[rows], index[rows]))
    return np.sqrt(variance)


def to_outcome(record: Record, eta: Array) -> Array:
    """From the linear predictor to a probability, a mean in recorded units or a relative hazard."""
    model = record.study.model
    if not model.family.linear:
        return model.family.mean(eta)
    if model.formula.outcome[0].kind == "log":
        return np.exp(eta)
    if model.formula.outcome[0].kind == "sqrt":
        return np.maximum(eta, 0) ** 2
    return eta * model.columns[model.outcome].scale + model.columns[model.outcome].center


def predict_means(
    record: Record, patients: Patients, alpha: float, observation: bool
) -> pd.DataFrame:
    eta = linear_predictor(record, patients)
    sd = _sd(record, patients.X, patients.index[:, : patients.X.shape[1]])
    if observation:
        sd = np.sqrt(sd**2 + error_variance(record, patients, record.posterior.theta))
    half = quantile(alpha) * sd
    columns = {"prediction": eta, "lower": eta - half, "upper": eta + half}
    with np.errstate(over="ignore"):
        return pd.DataFrame({k: to_outcome(record, v) for k, v in columns.items()}, patients.labels)


def log_cumulative_hazard(record: Record, patients: Patients, times: Array) -> tuple[Array, Array]:
    """log H(t | x) by row and time, and its gradient by row, time and term."""
    model, (n, p) = record.study.model, patients.X.shape
    assert model.baseline
    log_H, gradient = np.empty((n, len(times))), np.empty((n, len(times), len(model.terms)))
    gradient[:, :, :p] = patients.X[:, None, :]
    baselines, which = np.unique(patients.index[:, p:], axis=0, return_inverse=True)
    for k, entries in enumerate(baselines):
        omega, rows = record.posterior.theta[entries], which.ravel() == k
        with np.errstate(all="ignore"):
            H, dH, _ = model.baseline.cumulative(
                omega, times / model.time_scale, np.zeros(len(times))
            )
            log_H[rows], gradient[rows, :, p:] = np.log(H), np.nan_to_num(dH / H[:, None])
    return log_H + linear_predictor(record, patients)[:, None], gradient


def predict_survival(
    record: Record, patients: Patients, times: Sequence[float] | Array, alpha: float
) -> pd.DataFrame:
    """S(t | x) = exp(-H), with the interval taken on log H so that it stays between 0 and 1."""
    t = np.atleast_1d(np.asarray(times, dtype=float))
    if t.ndim != 1 or not (np.isfinite(t) & (t >= 0)).all():
        raise StudyError("Times must be numbers from zero, in the unit in which they are recorded.")
    log_H, gradient = log_cumulative_hazard(record, patients, t)
    index = patients.index.repeat(len(t), axis=0)
    half = quantile(alpha) * _sd(record, gradient.reshape(index.shape), index)
    columns = {"time": np.tile(t, len(log_H))}
    with np.errstate(over="ignore"):
        for name, shift in (("prediction", 0), ("lower", half), ("upper", -half)):
            columns[name] = np.exp(-np.exp(log_H.ravel() + shift))
    return pd.DataFrame(columns, patients.labels.repeat(len(t)))

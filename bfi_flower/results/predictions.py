"""Which prediction a result gives: a mean, each level's chance, or a survival curve."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bfi_flower.errors import StudyError
from bfi_flower.results.curves import default_times, has_fitted_curve
from bfi_flower.results.follow_up.findings import Baseline
from bfi_flower.results.intervals import survival_table
from bfi_flower.results.patients import Patients
from bfi_flower.results.predict import predict_levels, predict_means, predict_survival
from bfi_flower.results.record import Record


def check_options(record: Record, times: Sequence[float] | None, observation: bool) -> None:
    model = record.study.model
    if times is not None and not (record.follow_up and record.follow_up.baseline):
        model.family.check_curve()
    if observation and not model.measured:
        raise StudyError("Only the gaussian family has an interval for one observation.")


def for_patients(
    record: Record,
    patients: Patients,
    times: Sequence[float] | None,
    observation: bool,
    alpha: float,
) -> pd.DataFrame:
    if baseline := record.follow_up and record.follow_up.baseline:
        survival = predict_cox(record, baseline, patients, times, alpha)
        return survival if record.study.model.family.curve == "survival" else as_risk(survival)
    if has_fitted_curve(record.study.model):
        at = default_times(record, 10) if times is None else times
        return predict_survival(record, patients, at, alpha)
    if record.study.model.family.is_ordered:
        return predict_levels(record, patients, alpha)
    return predict_means(record, patients, alpha, observation)


def predict_cox(
    record: Record,
    baseline: Baseline,
    patients: Patients,
    times: Sequence[float] | None,
    alpha: float,
) -> pd.DataFrame:
    """S(t | x) = exp(-H(t) exp((x - centre)'β)), at the study's times unless others are given.

    The hazard is constant between the study's times. The interval is taken on log H.
    """
    t = np.atleast_1d(np.asarray(baseline.times if times is None else times, dtype=float))
    last = baseline.times[-1]
    if t.ndim != 1 or not ((t >= 0) & (t <= last)).all():
        raise StudyError(
            f"The baseline is known from time 0 to {last:g}. Ask for times in that range, or run "
            "a follow-up study with later times under [describe]."
        )
    knots = [0.0, *baseline.times]
    H = np.interp(t, knots, [0.0, *baseline.hazard])
    passed = np.clip((t[:, None] - knots[:-1]) / np.diff(knots), 0, 1)  # of each interval
    variance = passed**2 @ np.diff(baseline.variance, prepend=0.0)
    of_log_H = np.divide(variance, H**2, out=np.zeros(len(t)), where=H > 0)

    centred, posterior = patients.X - baseline.centre, record.posterior
    eta = centred @ posterior.theta + patients.offset
    of_both = ((centred @ posterior.cov) * centred).sum(1)[:, None] + of_log_H
    with np.errstate(divide="ignore"):
        log_H = eta[:, None] + np.log(H)
    return survival_table(patients.labels, t, log_H.ravel(), of_both.ravel(), alpha)


def as_risk(found: pd.DataFrame) -> pd.DataFrame:
    """Turns exp(-H) into 1 - exp(-H), which for a subdistribution hazard is the incidence."""
    return found.assign(
        prediction=1 - found.prediction, lower=1 - found.upper, upper=1 - found.lower
    )

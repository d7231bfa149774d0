"""Which prediction a result gives: a mean, each level's chance, or a survival curve."""

from collections.abc import Sequence

import pandas as pd

from bfi_flower.errors import StudyError
from bfi_flower.results.curves import default_times, has_fitted_curve
from bfi_flower.results.follow_up.survival import as_risk, predict_cox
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
        rows = patients.X, patients.offset, patients.labels
        survival = predict_cox(baseline, record.posterior, *rows, times, alpha)
        return survival if record.study.model.family.curve == "survival" else as_risk(survival)
    if has_fitted_curve(record.study.model):
        at = default_times(record, 10) if times is None else times
        return predict_survival(record, patients, at, alpha)
    if record.study.model.family.is_ordered:
        return predict_levels(record, patients, alpha)
    return predict_means(record, patients, alpha, observation)

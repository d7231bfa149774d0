"""The tables of estimates that follow from a record."""

import numpy as np
import pandas as pd

from bfi_flower.errors import StudyError
from bfi_flower.results.intervals import wald_table
from bfi_flower.results.record import Record


def table(record: Record, alpha: float = 0.05) -> pd.DataFrame:
    posterior, df = record.posterior, record.uncertainty.df
    estimates = wald_table(posterior.layout.names, posterior.theta, posterior.sd, alpha, df)
    return estimates if df is None else estimates.assign(df=df)


def ratios(record: Record, alpha: float = 0.05) -> pd.DataFrame:
    if not record.study.model.ratio:
        raise StudyError(f"The {record.study.family} family has no ratios. Use result.table().")
    effects = table(record, alpha).loc[record.effects, ["estimate", "lower", "upper"]]
    with np.errstate(over="ignore"):
        return np.exp(effects).rename(columns={"estimate": "ratio"})


def comparison(record: Record) -> pd.DataFrame:
    if not record.comparison:
        raise StudyError("Only a simulation has the pooled fit. Simulate with compare=True.")
    beside = table(record)[["estimate"]].assign(**record.comparison)
    distance = (beside["estimate"] - beside["pooled"]).abs() / beside["pooled_sd"]
    beside.insert(3, "distance", distance)
    if "pooled_included" in beside:  # an older result file has only one pooled fit
        gap = (beside["estimate"] - beside["pooled_included"]).abs()
        beside["distance_included"] = gap / beside["pooled_included_sd"]
    return beside


def closed_form_distance(record: Record) -> float | None:
    closed, posterior = record.closed_form, record.posterior
    return None if closed is None else float(np.max(abs(closed - posterior.theta) / posterior.sd))

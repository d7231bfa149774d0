"""Intervals and two-sided tests, from estimates and their standard errors."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from bfi_flower.errors import StudyError
from bfi_flower.models.linalg import Array


def quantile(alpha: float, df: float | Array | None = None) -> float | Array:
    if not 0 < alpha < 1:
        raise StudyError("alpha must lie between 0 and 1; 0.05 gives a 95% interval.")
    return ndtri(1 - alpha / 2) if df is None else stdtrit(df, 1 - alpha / 2)


def wald_table(
    names: Iterable[str], estimate: Array, sd: Array, alpha: float, df: int | Array | None = None
) -> pd.DataFrame:
    """Estimates, intervals and two-sided tests against zero; by Student's t if `df` is given."""
    half = quantile(alpha, df) * sd
    z = np.divide(estimate, sd, out=np.full(len(sd), np.nan), where=sd > 0)
    columns = {"estimate": estimate, "sd": sd, "lower": estimate - half, "upper": estimate + half}
    return pd.DataFrame({**columns, "z": z, "p": two_sided(z, df)}, index=list(names))


def two_sided(z: Array, df: int | Array | None) -> Array:
    return 2 * (ndtr(-np.abs(z)) if df is None else stdtr(df, -np.abs(z)))


def interval_ends(
    centre: Array, variance: Array, alpha: float, df: Array | None
) -> dict[str, Array]:
    half = quantile(alpha, df) * np.sqrt(variance)
    return {"prediction": centre, "lower": centre - half, "upper": centre + half}


@np.errstate(over="ignore")
def survival_table(
    labels: pd.Index, t: Array, log_H: Array, variance: Array, alpha: float, df: Array | None = None
) -> pd.DataFrame:
    """Return exp(-H) with its interval, from log H and its variance for each patient and time."""
    S, upper, lower = (
        np.exp(-np.exp(x)) for x in interval_ends(log_H, variance, alpha, df).values()
    )
    columns = {"time": np.tile(t, len(labels)), "prediction": S, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, labels.repeat(len(t)))

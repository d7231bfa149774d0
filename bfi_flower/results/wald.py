"""Contrasts and joint Wald tests of a result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import chdtrc, fdtrc

from bfi_flower.errors import StudyError
from bfi_flower.inference.heterogeneity import quadratic_form
from bfi_flower.models.linalg import Array
from bfi_flower.results.intervals import wald_table
from bfi_flower.results.record import Record
from bfi_flower.text import suggest


class WaldTest(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def degrees_of_freedom(record: Record, R: Array | csr_array) -> Array | None:
    """For each entry of Rθ, the fewest among the parameters in it. None for normal intervals."""
    if (df := record.uncertainty.df) is None:
        return None
    fewest, (rows, columns) = np.full(R.shape[0], df.max()), R.nonzero()
    np.minimum.at(fewest, rows, df[columns])
    return fewest


def contrasts(
    record: Record, names: Iterable[str], R: Array | csr_array, alpha: float, shift: Any = 0.0
) -> pd.DataFrame:
    """The table of Rθ + shift. Under Student's t it has the further column `df`."""
    posterior, df = record.posterior, degrees_of_freedom(record, R)
    estimate, sd = R @ posterior.theta + shift, np.sqrt(posterior.variances(R))
    table = wald_table(names, estimate, sd, alpha, df)
    return table if df is None else table.assign(df=df)


def entries(record: Record, name: str) -> list[int]:
    """The combined parameters that a name stands for: one, all levels, or all sites of a term."""
    layout, study = record.posterior.layout, record.study
    if name in layout.names:
        return [layout.names.index(name)]
    try:
        terms = [study.terms[j] for j in study.model.positions(name, "")]
    except StudyError:
        terms = []
    found = [i for i, j in enumerate(layout.term_of) if layout.terms[j] in terms]
    if not found:
        raise StudyError(f"The result has no term {name!r}. {suggest(name, layout.names)}")
    return found


def restrictions(record: Record, hypothesis: Any) -> Array:
    """The matrix R, from term names, from weights by name, or from R itself."""
    size = len(record.posterior.theta)
    if isinstance(hypothesis, str | Mapping):
        hypothesis = [hypothesis]
    if not (
        isinstance(hypothesis, Sequence) and all(isinstance(h, str | Mapping) for h in hypothesis)
    ):
        R = np.atleast_2d(np.asarray(hypothesis, dtype=float))
        if R.ndim != 2 or R.shape[1] != size:
            raise StudyError(f"A contrast needs {size} columns, in the order of result.params.")
        return R
    rows: list[Mapping[int, float]] = []
    for each in hypothesis:
        if isinstance(each, str):
            rows += [{i: 1.0} for i in entries(record, each)]
            continue
        places = {name: entries(record, name) for name in each}
        if several := [name for name in each if len(places[name]) > 1]:
            raise StudyError(f"{several[0]!r} is several parameters. Name one from result.params.")
        rows.append({places[name][0]: weight for name, weight in each.items()})
    R = np.zeros((len(rows), size))
    for row, weights in zip(R, rows, strict=True):
        row[list(weights)] = list(weights.values())
    return R


def wald_test(record: Record, R: Array, value: Any) -> WaldTest:
    """(Rθ - value)' (R C R')⁻¹ (Rθ - value), on as many degrees of freedom as R has rank."""
    gap, cov = R @ record.posterior.theta - value, record.posterior.covariance(R)
    sd = np.sqrt(np.diag(cov))
    if not len(sd) or not (sd > 0).all():
        raise StudyError("A hypothesis is empty. Name at least one term in each.")
    statistic, rank = quadratic_form(gap, cov, sd, 1e-12)
    return WaldTest(statistic, rank, _p_value(record, R, statistic, rank))


def all_zero(record: Record, terms: Sequence[str]) -> WaldTest:
    """Return the joint test that these terms are zero, at every site if they vary."""
    places = np.flatnonzero(record.posterior.layout.among(terms))
    return wald_test(record, record.posterior.select(places).toarray(), 0.0)


def _p_value(record: Record, R: Array, statistic: float, rank: int) -> float:
    """From χ², or else from F. A covariance that is a scatter of sites makes it Hotelling's T²."""
    if (by_row := degrees_of_freedom(record, R)) is None:
        return float(chdtrc(rank, statistic))
    df = by_row.min()
    left = max(df - rank + 1, min(df, 1)) if record.study.errors == "cluster" else df
    return float(fdtrc(rank, left, statistic / rank * left / df))

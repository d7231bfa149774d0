"""theta_2: pooled descriptives, and coefficients on the pooled standardised scale."""

import numpy as np
import pandas as pd
from scipy.sparse import lil_array

from bfi_flower.errors import StudyError
from bfi_flower.models.linalg import Array
from bfi_flower.results.record import Record
from bfi_flower.results.wald import wald_table
from bfi_flower.study.design import Product


def _pooled(record: Record) -> tuple[Array, Array]:
    """Means and sample standard deviations, in the units of the design."""
    if record.moments is None:
        raise StudyError(
            "The sites sent no moments. Set descriptives = true in the study, and ask them again."
        )
    mean, variance = record.moments
    return mean, np.sqrt(variance * record.n / max(record.n - 1, 1))


def _units(record: Record, parts: Product) -> tuple[float, float]:
    if len(parts) != 1 or parts[0].factor.kind != "plain":
        return 0.0, 1.0
    column = record.study.model.columns[parts[0].factor.column]
    return column.center, column.scale


def descriptives(record: Record) -> pd.DataFrame:
    mean, sd = _pooled(record)
    sent = record.study.moment_columns
    center, scale = np.array([_units(record, parts) for parts in sent.products]).reshape(-1, 2).T
    table = pd.DataFrame({"mean": mean * scale + center, "sd": sd * scale}, index=sent.names)
    return table.loc[[bool(parts) for parts in sent.products]]


def standardized(record: Record, alpha: float) -> pd.DataFrame:
    """As in the paper: continuous columns, and a gaussian outcome, get mean 0 and sd 1, and 0/1
    columns stay. An intercept is given only where all standardised slopes are shared.
    """
    mean, sd = _pooled(record)
    study, posterior, layout = record.study, record.posterior, record.posterior.layout
    design = study.model.design
    y_mean, y_sd = (mean[-1], sd[-1]) if study.model.family.linear else (0.0, 1.0)
    indicator = np.isclose(sd**2 * (1 - 1 / record.n), mean * (1 - mean), rtol=1e-9, atol=1e-15)
    continuous = [j for j in range(len(design.names)) if not indicator[j]]
    shared = all(study.varies_by[j] is None for j in continuous)

    R, shift = lil_array((len(layout.names), len(layout.names))), np.zeros(len(layout.names))
    kept = []
    for i, local in enumerate(layout.term_of):
        j = study.terms.index(layout.terms[local])
        if j >= len(design.names) or (j in design.constant and not shared):
            continue
        kept.append(i)
        R[i, i] = (sd[j] if j in continuous else 1.0) / y_sd
        if j in design.constant:
            shift[i] = y_mean / y_sd
            for slope in continuous:
                R[i, layout.index[0, layout.terms.index(study.terms[slope])]] = mean[slope] / y_sd
    R = R.tocsr()[kept]
    names = [layout.names[i] for i in kept]
    return wald_table(
        names, R @ posterior.theta - shift[kept], np.sqrt(posterior.variances(R)), alpha
    )

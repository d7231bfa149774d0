"""theta_2: the pooled means and standard deviations of the columns."""

import numpy as np
import pandas as pd

from bfi_flower.errors import StudyError
from bfi_flower.models.linalg import Array
from bfi_flower.results.record import Record
from bfi_flower.results.units import is_centred, step


def pooled_moments(record: Record) -> tuple[Array, Array]:
    """Means and sample standard deviations, in the units of the design."""
    if record.moments is None:
        raise StudyError(
            "The sites sent no moments. Set descriptives = true in the study, and ask them again."
        )
    mean, variance = record.moments
    return mean, np.sqrt(variance * record.n / max(record.n - 1, 1))


def descriptives(record: Record) -> pd.DataFrame:
    """All as recorded. A power or product of centred columns cannot be put back, and has no row."""
    model, sent = record.study.model, record.study.moment_columns
    rows = {}
    for name, parts, mean, sd in zip(
        sent.names, sent.products, *pooled_moments(record), strict=True
    ):
        centred = [part.factor for part in parts if is_centred(model, part)]
        if not parts or (centred and (len(parts) > 1 or centred[0].kind == "power")):
            continue
        center = model.columns[centred[0].column].center if centred else 0.0
        scale = step(model, parts)
        rows[name] = center + scale * mean, scale * sd
    return pd.DataFrame(list(rows.values()), list(rows), ["mean", "sd"], dtype=float)

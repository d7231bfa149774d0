"""The cumulative incidence of one of several competing causes, after Aalen and Johansen."""

import numpy as np
import pandas as pd

from bfi_flower.models.linalg import Array, Index
from bfi_flower.results.intervals import quantile


def aalen_johansen(survival: Array, share: Array, exposed: Array, at: Index) -> tuple[Array, Array]:
    """Returns a cause's incidence at the end of the cells `at`, and its standard error.

    By cell, `survival` is free of all causes at its end, `share` is the cause's part of its events,
    and `exposed` counts those at risk. The error is the delta method's, with each cell's events
    multinomial. For a single cause that is Greenwood's.
    """
    before = np.append(1.0, survival[:-1])
    chance = np.divide(before - survival, before, out=np.zeros(len(before)), where=before > 0)
    own, n = share * chance, np.maximum(exposed, 1)
    incidence = np.cumsum(before * own)
    later = incidence[at, None] - incidence  # what is still to come after each cell
    odds = np.divide(chance, 1 - chance, out=np.zeros(len(chance)), where=chance < 1)
    steps = later**2 * odds + before**2 * own * (1 - own) - 2 * later * before * own
    variance = (steps / n * (np.arange(len(n)) <= at[:, None])).sum(axis=1)
    return incidence[at], np.sqrt(np.maximum(variance, 0))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def with_interval(table: pd.DataFrame, cause: str, alpha: float = 0.05) -> pd.DataFrame:
    """Returns a cause's `risk` in a life table, with `lower` and `upper` from the log-log scale."""
    free, sd = 1 - table[f"incidence[{cause}]"], table[f"incidence_sd[{cause}]"]
    widening = np.exp(quantile(alpha) * sd / (free * -np.log(free)))
    bounds = {"risk": free, "lower": free ** (1 / widening), "upper": free**widening}
    return 1 - pd.DataFrame(bounds).where(free.notna(), axis=0)

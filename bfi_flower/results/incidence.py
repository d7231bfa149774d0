"""The cumulative incidence of one of several competing causes, after Aalen and Johansen."""

import numpy as np
import pandas as pd

from bfi_flower.models.linalg import Array, Index
from bfi_flower.results.intervals import quantile


def incidence_sd(survival: Array, share: Array, exposed: Array, at: Index) -> Array:
    """Returns the standard error of a cause's incidence at the end of the cells `at`.

    By cell, `survival` is free of all causes at its end, `share` is the cause's part of its events,
    and `exposed` counts those at risk. The error is the delta method's, with each cell's events
    multinomial. For a single cause that is Greenwood's.
    """
    before = np.append(1.0, survival[:-1])
    so_far = np.cumsum((before - survival) * share)
    chance = np.divide(before - survival, before, out=np.zeros(len(before)), where=before > 0)
    own, later = share * chance, so_far[at, None] - so_far
    odds = np.divide(chance, 1 - chance, out=np.zeros(len(chance)), where=chance < 1)
    steps = later**2 * odds + before**2 * own * (1 - own) - 2 * later * before * own
    passed = np.arange(len(exposed)) <= at[:, None]
    return np.sqrt(np.maximum((passed * steps / np.maximum(exposed, 1)).sum(axis=1), 0))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def with_interval(table: pd.DataFrame, cause: str) -> pd.DataFrame:
    """Returns a cause's `risk` in a life table, with `lower` and `upper` from the log-log scale."""
    free, sd = 1 - table[f"incidence[{cause}]"], table[f"incidence_sd[{cause}]"]
    widening = np.exp(quantile(0.05) * sd / (free * -np.log(free)))
    bounds = {"risk": free, "lower": free ** (1 / widening), "upper": free**widening}
    return 1 - pd.DataFrame(bounds).where(free.notna(), axis=0)

"""The actuarial life table, from counts between the study's public times."""

import numpy as np
import pandas as pd

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.models.linalg import Array
from bfi_flower.results.intervals import quantile
from bfi_flower.results.plan import OVERALL, by_group
from bfi_flower.results.record import Record


def life_table(record: Record, alpha: float = 0.05) -> pd.DataFrame:
    times, summed = record.study.describe.times, record.plan and record.plan.life
    if not times:
        raise StudyError(
            "The study asks for no life table. Give times under [describe], and run it again."
        )
    if not summed:
        raise PrivacyError(
            "The disclosure rules withheld the life table, as some interval has too few events or "
            "censorings. Use fewer times, drop `by`, or hold the rules against the sum with "
            'mode = "trustee".'
        )
    groups = by_group(record.study, summed)
    parts = {name: _actuarial(times, np.round(each), alpha) for name, each in groups.items()}
    table = pd.concat(parts, names=["group", "time"])
    if not table["entered"].any():
        table = table.drop(columns="entered")
    return table.assign(sites=summed.sites, patients=round(groups[OVERALL][1:].sum()))


def _actuarial(times: tuple[float, ...], counts: Array, alpha: float) -> pd.DataFrame:
    """Who enters or is censored within an interval is exposed for half of it.

    The sd is Greenwood's, and the interval is taken on log(-log S), to stay between 0 and 1.
    """
    from_zero = counts[1:].sum() - counts[0].sum()
    entered, events, censored = counts[:, :-1]
    change = entered - events - censored
    remaining = from_zero + np.cumsum(change)
    at_risk = remaining - change
    exposed = np.maximum(at_risk + (entered - censored) / 2, events)
    with np.errstate(divide="ignore", invalid="ignore"):
        step = 1 - events / exposed  # unknown where nobody is left
        survival = np.where(np.cumsum(step == 0) > 0, 0.0, np.cumprod(step))
        of_log = np.sqrt(np.cumsum(events / (exposed * (exposed - events))))
        widening = np.exp(quantile(alpha) * of_log / -np.log(survival))
        lower, upper = survival**widening, survival ** (1 / widening)
        sd = survival * of_log
    columns = {"at_risk": at_risk, "entered": entered, "events": events, "censored": censored}
    whole = {name: x.astype(int) for name, x in {**columns, "remaining": remaining}.items()}
    return pd.DataFrame(
        {"start": [0.0, *times[:-1]], **whole, "survival": survival, "sd": sd}, list(times)
    ).assign(lower=lower, upper=upper)

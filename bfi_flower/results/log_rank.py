"""The log-rank test between the groups of the life table, from its counts on the grid of times."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bfi_flower.errors import StudyError
from bfi_flower.models.linalg import Array
from bfi_flower.payload.time_grid import TimeGrid
from bfi_flower.results.life_table import effective_events, summed_life
from bfi_flower.results.record import Record

ANY_EVENT = "any event"
_EVENTS = 100  # of a cause: in the sum, or at each site if the sites merge their own times


def log_rank(record: Record) -> pd.DataFrame:
    """Return the test for any event, and with competing causes that of each cause's own hazard."""
    summed, study = summed_life(record), record.study
    if not has_log_rank(record):
        raise StudyError(
            "A log-rank test compares two or more groups of the life table. Give `by` under "
            "[describe], and run the study again."
        )
    grid = TimeGrid(study)
    groups = [grid.counts(numbers) for numbers in summed.numbers[:-1] if numbers.any()]
    # The last cell holds all that follows the study's last time, in no order.
    at_risk = np.array([counts.exposed()[:-1] for counts in groups])
    by_cause = np.array([effective_events(grid, x, False)[:, :-1] for x in groups]).swapaxes(0, 1)
    names = [ANY_EVENT, *grid.model.causes]
    tests = [_test(events, at_risk) for events in [by_cause.sum(axis=0), *by_cause][: len(names)]]
    table = pd.DataFrame(tests, pd.Index(names, name="event"), ["statistic", "df", "p"])
    return table.assign(until=study.describe.times[-1])


def has_log_rank(record: Record) -> bool:
    """Payloads of format 2 have no grid, and their intervals are too long for the test."""
    summed = record.plan and record.plan.life
    return bool(summed and summed.numbers.ndim == 2 and summed.numbers[:-1].any(axis=1).sum() > 1)


def may_be_off(record: Record) -> bool:
    """Whether the events are so few that merging their times can have moved z by over a tenth."""
    if not has_log_rank(record):
        return False
    grid, summed = TimeGrid(record.study), summed_life(record)
    counts, merged_apart = grid.counts(summed.numbers.sum(axis=0)), grid.merger.tables(summed.sites)
    events = counts.by_cause[:, :-1].sum(axis=1)
    return bool(counts.blur.any() and ((events > 0) & (events < _EVENTS * merged_apart)).any())


def _test(events: Array, at_risk: Array) -> tuple[float, int, float]:
    """Both tables are by group and cell. The events of one cell count as tied."""
    total, of_all = events.sum(axis=0), at_risk.sum(axis=0)
    share = at_risk / np.where(of_all > 0, of_all, 1)
    weight = total * np.where(of_all > 1, (of_all - total) / np.maximum(of_all - 1, 1), 0)
    excess = (events - share * total).sum(axis=1)
    variance = np.diag(share @ weight) - (share * weight) @ share.T
    df = int(np.linalg.matrix_rank(variance, 1e-9))
    if not df:
        return np.nan, 0, np.nan
    statistic = float(excess @ np.linalg.pinv(variance, 1e-12, hermitian=True) @ excess)
    return statistic, df, float(chdtrc(df, statistic))

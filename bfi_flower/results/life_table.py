"""The life table: Kaplan and Meier's estimate and the log-rank test, from counts on a grid.

With competing causes the survival is that free of them all, and each cause gets Aalen and
Johansen's cumulative incidence.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.models.linalg import Array, Index
from bfi_flower.payload.time_grid import EVENT, Counts, TimeGrid, hazard_and_variance
from bfi_flower.results.intervals import quantile
from bfi_flower.results.plan import OVERALL, Summed, by_group
from bfi_flower.results.record import Record

TOLERANCE = 0.2  # in standard errors. A time is left out if merging may have moved survival more
_OF_MANY = 0.7  # the share of that for the grid's other times, of which there are many more
ANY_EVENT = "any event"
_EVENTS = 100  # of a cause: in the sum, or at each site if the sites merge their own times


def life_table(record: Record, alpha: float = 0.05, fine: bool = False) -> pd.DataFrame:
    """With `fine`, it has a row for every time of the grid at which any curve can be told."""
    return with_merging_errors(record, alpha, fine).drop(columns="merging_error")


def summed_life(record: Record) -> Summed:
    """Return the life table's counts, or raise the reason why the result has none."""
    if not record.study.describe.times:
        raise StudyError(
            "The study asks for no life table. Give times under [describe], and run it again."
        )
    record.require_tables()
    if not (summed := record.plan and record.plan.life):
        raise PrivacyError(
            "The disclosure rules withheld the life table, as some group has too few patients with "
            "an event (of some cause), or too few without. Drop `by`, merge rare causes, or hold "
            'the rules against the sum with mode = "trustee".'
        )
    return summed


def with_merging_errors(record: Record, alpha: float = 0.05, fine: bool = False) -> pd.DataFrame:
    """The life table, and how many standard errors the merging of cells may have moved each row."""
    study, summed = record.study, summed_life(record)
    grid, groups = TimeGrid(study), by_group(study, summed)
    if summed.numbers.ndim == 3:
        parts = {name: _actuarial(grid.times, np.round(x)) for name, x in groups.items()}
        patients = groups[OVERALL][1:].sum()
    else:
        parts = {
            name: _kaplan_meier(grid, grid.counts(x), name == OVERALL, fine)
            for name, x in groups.items()
        }
        patients = grid.counts(groups[OVERALL]).patients[0]
    table = pd.concat(parts, names=["group", "time"])
    if not table["entered"].any():
        table = table.drop(columns="entered")
    return _with_errors(table, alpha).assign(sites=summed.sites, patients=round(patients))


@np.errstate(divide="ignore", invalid="ignore")
def _kaplan_meier(grid: TimeGrid, counts: Counts, is_overall: bool, fine: bool) -> pd.DataFrame:
    entered = counts.entered[0] if counts.entered.size else np.zeros(grid.cells)
    events, censored, exposed = counts.events, counts.censored[0], counts.exposed()
    in_intervals = grid.by_interval(np.array([entered, events, censored]))
    shares = effective_events(grid, counts, is_overall) / np.where(events > 0, events, 1)
    hazard, greenwood = hazard_and_variance(events, exposed)
    factor = shares.sum(axis=0)
    by_cause = np.cumsum(grid.by_interval(shares * grid.steps(events, exposed)[0]), axis=1)
    survival = np.maximum(1 - by_cause.sum(axis=0), 0) if grid.causes > 1 else np.exp(-by_cause[0])
    of_log = np.sqrt(np.cumsum(grid.by_interval(factor * greenwood)))
    last = np.flatnonzero(np.append(1, events + censored))[-1] - 1
    if last < grid.cells - 1 and exposed[last] == events[last] > 0 and factor[last] > 1 - 1e-9:
        survival[grid.closing >= last], of_log[grid.closing >= last] = 0, np.inf

    error = _merging_error(grid, counts, greenwood, of_log, slice(None))
    tolerance = np.where(grid.is_asked, TOLERANCE, _OF_MANY * TOLERANCE)
    further = fine & (exposed[grid.closing] > 0) & (survival > 0)  # else no error can be told
    shown = (grid.is_asked | further) & (error <= tolerance)
    shown[-1] |= not shown.any() and in_intervals[1].any()  # with a warning, rather than nothing
    estimates = {"survival": np.where(shown, survival, np.nan), "of_log": of_log}
    estimates["merging_error"] = np.where(shown, error, 0)
    for k, cause in enumerate(grid.model.causes):
        by_cell = np.exp(-np.cumsum(factor * hazard)), np.nan_to_num(shares[k] / factor)
        sd = incidence_sd(*by_cell, exposed, grid.closing)
        # An event that is moved changes the incidence as it does the survival.
        error = _merging_error(grid, counts, shares[k] * greenwood, sd / survival, slice(k, k + 1))
        known = np.where(error <= tolerance, 1, np.nan)
        estimates[f"incidence[{cause}]"] = known * by_cause[k].clip(max=1)
        estimates[f"incidence_sd[{cause}]"] = known * sd
        shown = shown | (further & (error <= tolerance) & (sd > 0))
    from_zero = events.sum() + censored.sum() - entered.sum()
    merged = np.diff(np.cumsum(in_intervals, axis=1)[:, shown], prepend=0)
    table = _intervals(grid.times[shown], from_zero, merged)
    return table.assign(**{name: x[shown] for name, x in estimates.items()})


def effective_events(grid: TimeGrid, counts: Counts, is_overall: bool) -> Array:
    """By cause and cell, what the events count for once the merging is corrected for."""
    events, effective = grid.by_interval(counts.by_cause), counts.effective[:, int(is_overall)]
    factor = np.divide(effective / EVENT, events, out=np.ones(events.shape), where=events > 0)
    return factor[:, grid.intervals] * counts.by_cause


def _merging_error(
    grid: TimeGrid, counts: Counts, greenwood: Array, of_log: Array, causes: slice
) -> Array:
    """At each time, a likely bound on what the merging of sparse cells did, in standard errors.

    It moves events across a time, each of which changes log survival by one over the patients at
    risk. And it changes the order of events and censorings, which matters where few are at risk
    and a site has corrected for it without knowing the other sites' patients.
    """
    weight = 1 / np.maximum(counts.exposed() - counts.events, 0.5)[grid.closing]
    across = weight * (counts.postponed[causes].sum() + 2 * np.sqrt(counts.doubt[causes].sum(0)))

    turnover = counts.censored[0] + (counts.entered[0] if counts.entered.size else 0)
    blur = np.minimum(grid.merger.uncorrected(counts.blur), turnover[: grid.closing[-1]].sum())
    error = np.hypot(across, 2 * np.sqrt(blur * np.cumsum(greenwood**2))[grid.closing])
    return np.where(error > 0, error / of_log, 0)


@np.errstate(divide="ignore", invalid="ignore")
def _actuarial(times: Array, counts: Array) -> pd.DataFrame:
    """From format 2's counts: who enters or leaves within an interval is at risk for half of it."""
    table = _intervals(times, counts[1:].sum() - counts[0].sum(), counts[:, :-1])
    entered, events, censored = counts[:, :-1]
    exposed = np.maximum(table["at_risk"].to_numpy() + (entered - censored) / 2, events)
    step = 1 - events / exposed  # unknown where nobody is left
    survival = np.where(np.cumsum(step == 0) > 0, 0.0, np.cumprod(step))
    of_log = np.sqrt(np.cumsum(events / (exposed * (exposed - events))))
    return table.assign(survival=survival, of_log=of_log, merging_error=0.0)


def _intervals(times: Array, from_zero: float, counts: Array) -> pd.DataFrame:
    entered, events, censored = np.round(counts)
    change = entered - events - censored
    remaining = np.round(from_zero) + np.cumsum(change)
    columns = {"at_risk": remaining - change, "entered": entered, "events": events}
    columns |= {"censored": censored, "remaining": remaining}
    whole = {name: np.maximum(x, 0).astype(int) for name, x in columns.items()}
    return pd.DataFrame({"start": np.append(0.0, times)[:-1], **whole}, times)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _with_errors(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The sd is Greenwood's, and the interval is taken on log(-log S), to stay between 0 and 1."""
    survival, of_log = table["survival"].to_numpy(), table.pop("of_log").to_numpy()
    widening = np.exp(quantile(alpha) * of_log / -np.log(survival))
    lower, upper = survival**widening, survival ** (1 / widening)
    causes = {name: table.pop(name) for name in table.filter(like="incidence").columns}
    return table.assign(sd=survival * of_log, lower=lower, upper=upper, **causes)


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

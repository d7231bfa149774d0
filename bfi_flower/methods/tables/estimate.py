"""The sum of the sites' counts for the life table, and what its reader must be told."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bfi_flower.models.linalg import Array
from bfi_flower.payload.blocks import PLAN, Sum
from bfi_flower.payload.merger import merger_of
from bfi_flower.payload.time_grid import BY_INTERVAL, EIGHTHS, EVENT, ON_GRID, Counts, TimeGrid
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.life_table import TOLERANCE, may_be_off, with_merging_errors
from bfi_flower.results.plan import OVERALL, Summed, by_group
from bfi_flower.results.record import Record
from bfi_flower.study.advice import with_a_trustee
from bfi_flower.study.plan_columns import arms
from bfi_flower.study.plan_tables import LIFE_TABLE
from bfi_flower.study.study import Study
from bfi_flower.text import listing

_KEY = PLAN, LIFE_TABLE
_MANY_AT_RISK = 25
_FEW_AT_RISK = 15  # with more, merging moved no standard error by a tenth in simulations
_EVENTS = 50  # in a group at a site. With fewer, the site's own merging can matter


def summed_life_table(study: Study, sums: Sequence[Sum], with_rows: int | None) -> Summed | None:
    """`with_rows` counts the sites that have any, where others answered for the flow alone."""
    if not (sent := [each.share[_KEY] for each in sums if _KEY in each.share]):
        return None
    grid, groups = TimeGrid(study), len(arms(study)) + 1
    sites = round(sum(each[f"sites of {LIFE_TABLE}"][0] for each in sent))
    sites = min(sites, with_rows or sites)
    old = [x[BY_INTERVAL].reshape(3, groups, -1).swapaxes(0, 1) for x in sent if BY_INTERVAL in x]
    if len(old) == len(sent):
        return Summed(sites, np.sum(old, axis=0))
    table = np.zeros((groups, grid.width))
    for on_grid in (x[ON_GRID] for x in sent if ON_GRID in x):
        table[: grid.groups] += on_grid.reshape(grid.groups, -1)
    for by_interval in old:
        table += [_spread(grid, each) for each in by_interval]
    return Summed(sites, table)


def _spread(grid: TimeGrid, by_interval: Array) -> Array:
    """Format 2's counts of a group, spread evenly over the cells of each interval."""
    interval = np.searchsorted(grid.times, grid.ends)
    shares = (grid.ends - grid.starts) / np.diff(grid.times, prepend=0)[interval]
    entered, events, censored = by_interval[:, [*interval, -1]] * [*shares, 1]
    numbers, halfway = np.zeros(grid.width), np.array([[1], [EIGHTHS / 2]])
    counts = grid.counts(numbers)
    counts.patients[:], counts.by_cause[:] = by_interval[1:].sum(), events
    counts.effective[:] = EVENT * by_interval[1, :-1]
    counts.censored[:] = halfway * censored
    counts.entered[:] = (halfway * entered)[: len(counts.entered)]
    return numbers


def about_life_table(record: Record, sums: Sequence[Sum]) -> Iterator[Caution]:
    if not (summed := record.plan and record.plan.life):
        return
    study, table = record.study, with_merging_errors(record)
    times, groups = study.describe.times, by_group(study, summed)
    if any(BY_INTERVAL in each.share.get(_KEY, ()) for each in sums):
        yield Caution(
            Rank.DOUBTFUL,
            "Sites with an earlier release counted the life table by whole intervals. It can be "
            "far off where censorings are not spread evenly within one, as at the end of "
            "follow-up. Upgrade them, and run the study under a new name.",
        )
    if summed.numbers.ndim == 3:
        return

    remedy = with_a_trustee(study, 'With mode = "trustee" only the sum is merged.')
    lacking = [
        f"{listing(missing)} ({group})"
        for group in groups
        if (missing := [f"{time:g}" for time in times if (group, time) not in table.index])
    ]
    if lacking:
        yield Caution(
            Rank.NOTE,
            f"The life table gives no survival at {'; '.join(lacking)}. An interval with few or no "
            f"events is merged with its neighbour, so that no patient's time can be read.{remedy}",
        )
    gaps = table.filter(like="incidence[").isna()
    if unknown := [
        f"{name} at {time:g} ({group})"
        for name in gaps
        for group, time in table.index[gaps[name].to_numpy()]
    ]:
        yield Caution(
            Rank.NOTE,
            f"The life table gives no {listing(unknown)}. An interval with few or no events of a "
            f"cause is merged with its neighbour.{remedy}",
        )
    counts = TimeGrid(study).counts(groups[OVERALL])
    by_cause = counts.by_cause.sum(axis=1)  # the errors of their merging add up
    few_events = by_cause.min() / len(by_cause) < _EVENTS * summed.sites * max(len(groups) - 1, 1)
    is_blurred = counts.entered.any() or (few_events and counts.censored[0, :-2].any())
    by_sites = merger_of(study).uncorrected(counts.blur).any()
    estimate = "Aalen-Johansen" if TimeGrid(study).causes > 1 else "Kaplan-Meier"
    is_coarse = _starts_within_a_cell(counts) or (table["merging_error"] > TOLERANCE).any()
    if (is_blurred and by_sites) or is_coarse:
        yield Caution(
            Rank.NOTE,
            f"The life table may be half a standard error or more from the {estimate} estimate. "
            "Sparse times are merged, which matters where few patients are at risk, as at a "
            f"small site or with late entry.{remedy}",
        )
    if sparse := _with_few_at_risk(TimeGrid(study), groups, table):
        yield Caution(
            Rank.NOTE,
            f"Fewer than {_FEW_AT_RISK} patients are at risk from {'; '.join(sparse)}. A standard "
            "error there turns on the last few events, whose times are merged, and can be 30% off.",
        )
    if may_be_off(record):
        yield Caution(
            Rank.NOTE,
            "The log-rank test is approximate. With so few events, the merging of sparse times can "
            f"move its z by a few tenths.{remedy}",
        )
    is_followed = (counts.events + counts.censored[0])[-2:].any()
    if not is_followed and table["survival"].get((OVERALL, times[-1]), 0) > 0:
        yield Caution(
            Rank.DOUBTFUL,
            f"Hardly anybody is followed until {times[-1]:g}, so the life table's survival there "
            "is that at the end of follow-up. End the times of [describe] earlier.",
        )


def _with_few_at_risk(grid: TimeGrid, groups: dict[str, Array], table: pd.DataFrame) -> list[str]:
    """Name, for each group that has one, the first time from which few patients stay at risk.

    Where follow-up has ended for all, those count who were at risk last.
    """
    found = []
    for group in table.index.unique("group"):
        counts, times = grid.counts(groups[group]), table.loc[group].index.to_numpy()
        exposed = counts.exposed()[:-1]
        last = np.flatnonzero(np.append(1, exposed[1:]))[-1]
        most_later = np.maximum.accumulate(exposed[::-1])[::-1]
        is_sparse = most_later[np.searchsorted(grid.ends, times).clip(max=last)] < _FEW_AT_RISK
        if is_sparse.any() and counts.blur.any() and counts.events.any():
            found.append(f"{times[is_sparse][0]:g} ({group})")
    return found


def _starts_within_a_cell(counts: Counts) -> bool:
    """Whether late entry takes those at risk from a few to many within one cell of the grid.

    Kaplan-Meier then turns on the first events in that cell, whose order the grid cannot show.
    """
    if not counts.entered.size:
        return False
    at_risk = counts.exposed()
    grows = (at_risk[1:] >= _MANY_AT_RISK) & (at_risk[1:] > 10 * at_risk[:-1])
    return bool((grows & (counts.entered[0, 1:] >= at_risk[1:] / 2))[:-1].any())

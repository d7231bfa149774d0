"""Times that are chosen to read one patient's time from the life table's counts."""

import numpy as np
import pytest
from survival_helpers import SHAPES, follow_up, with_life_table

from bfi_flower.payload.time_grid import TimeGrid
from bfi_flower.result import record_of

pytestmark = pytest.mark.without_commitments

MODES = pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])


def received(rows, times, mode):
    """The grid, and all that the coordinator has of the table, by group."""
    record = record_of(with_life_table(rows, times, mode))
    return TimeGrid(record.study), record.plan.life.numbers[:2]


@MODES
@pytest.mark.parametrize("event", [0, 1])
@pytest.mark.parametrize("others", [[], [100, 400]])
def test_two_times_around_a_patients_cannot_confirm_it(mode, event, others):
    rows, _ = follow_up("spread", 300)
    target = rows.index[(rows.y == event) & rows.t.between(150, 300)][0]
    time = rows.t[target]
    times = sorted([time - 1e-7, time, *others])
    beside = (rows.assign(t=rows.t.mask(rows.index == target, time + x)) for x in (1e-6, -1e-6))
    found = received(rows, times, mode)[1]  # the bracket is merged with one of its neighbours
    assert any(np.array_equal(found, received(other, times, mode)[1]) for other in beside)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(3))
def test_no_count_and_so_no_difference_of_groups_or_times_is_small(shape, seed):
    rows, _ = follow_up(shape, 150, seed=seed)
    own_times = np.random.default_rng(seed).choice(rows.t, [1, 10, 99][seed])
    grid, groups = received(rows, np.unique([own_times * (1 - 1e-9), own_times]), "trustee")
    for numbers, (_, part) in zip(groups, rows.groupby("arm"), strict=True):
        counts = grid.counts(numbers)
        cells = np.concatenate([counts.events, counts.censored[0], *counts.entered[:1]])
        assert not np.isin(cells, [1, 2]).any()
        assert (counts.events.sum(), counts.censored[0].sum()) == (part.y.sum(), (1 - part.y).sum())


@MODES
@pytest.mark.parametrize("after", [1, 2])
def test_a_models_events_less_the_tables_never_leave_a_few(mode, after):
    rows, _ = follow_up("heaped at the end", 600)
    rows["t"] = rows.t.where(rows.y == 0, rows.t - np.linspace(0.1, 0.9, 600))
    last = np.sort(rows.t[rows.y == 1])[-after] - 1e-9
    result = with_life_table(rows, [100, last], mode)
    assert result.life_table().loc["overall", "events"].sum() == result.flow()["events"]


@pytest.mark.parametrize("lost_on", [(50, 330), (200, 364)])
def test_the_only_patient_who_is_lost_hides_among_those_followed_to_the_end(lost_on):
    rows, _ = follow_up("heaped at the end", 600)
    rows.loc[rows.y == 0, "t"] = 365
    lost = rows.index == rows.index[rows.y == 0][0]
    early, late = (rows.assign(t=rows.t.mask(lost, day)) for day in lost_on)
    times = range(5, 366, 60)
    assert np.array_equal(received(early, times, "trustee")[1], received(late, times, "trustee")[1])


def test_one_patient_with_many_short_rows_cannot_fill_a_cell():
    rows, times = follow_up("heaped at the end", 300)
    rows = rows.assign(t=rows.t.where(rows.y == 1, 365), start=0.0, id=range(300))
    for k in range(6):
        rows.loc[300 + k] = {**rows.iloc[0], "id": -1, "start": 99.01 + k / 9, "t": 99.1 + k / 9}
    rows.loc[300:, "y"] = 0
    record = record_of(with_life_table(rows.astype({"site": int}), times, "trustee", id="id"))
    counts = TimeGrid(record.study).counts(record.plan.life.numbers.sum(axis=0))
    assert not counts.entered.any() and np.count_nonzero(counts.censored[0]) == 1

"""The life table's cumulative incidence, against statsmodels, and under hostile times."""

from pathlib import Path

import numpy as np
import pytest
from competing_helpers import against_aalen_johansen, cohort, with_incidence
from helpers import warned
from numpy.testing import assert_allclose

from bfi_flower import PrivacyError, Result
from bfi_flower.payload.time_grid import TimeGrid
from bfi_flower.result import record_of

pytestmark = pytest.mark.without_commitments


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_it_is_aalen_johansen_for_each_cause_and_group(mode):
    rows, times = cohort(1500), [0.5, 1, 1.5]
    table = with_incidence(rows, times, mode).life_table()
    found = against_aalen_johansen(table, rows).to_numpy()
    assert len(found) == 18 and (found < [0.2, 0.03]).all()
    assert_allclose(table["survival"] + table.filter(like="incidence[").sum(axis=1), 1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
@pytest.mark.parametrize("seed", [4, 8])
def test_it_holds_where_merging_reorders_the_causes_of_the_last_few_patients(seed):
    rows = cohort(300, seed)
    table = with_incidence(rows, [0.5, 1, 2]).life_table()
    assert against_aalen_johansen(table, rows)["distance"].max() < 0.2


def test_sites_that_merge_by_themselves_warn_where_few_are_left_at_one_of_them():
    assert warned(
        with_incidence(cohort(1500), [1, 2], "sealed"), "half a standard error", "Aalen-Johansen"
    )


def test_a_time_without_enough_events_of_a_cause_has_no_incidence_for_it():
    rows = cohort(3000)
    early = rows.index[(rows.status == "other") & (rows.t < 0.5)]
    result = with_incidence(
        rows.assign(status=rows.status.mask(rows.index.isin(early[1:]), "stroke")), [0.5, 2]
    )
    table = result.life_table().loc["overall"]
    assert table["incidence[other]"].isna().tolist() == [True, False]
    assert table["incidence[stroke]"].notna().all()
    assert warned(result, "no incidence[other] at 0.5")

    result.save("result.json")
    loaded = Result.load("result.json")
    assert loaded.life_table().equals(result.life_table())
    loaded.to_html("report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert page.count("Cumulative incidence, %") == 2
    assert "Event-free, %" in page and "Survival, %" not in page and "Aalen-Johansen" in page


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
def test_two_times_around_a_death_tell_neither_its_time_nor_its_cause(mode):
    rows = cohort(400)
    deaths = rows.t[(rows.status == "other") & rows.t.between(0.5, 1.5)].sort_values()
    target = deaths.diff(-1).idxmin()  # the one that no other death of that cause follows closely
    times = [rows.t[target] - 1e-7, rows.t[target], 2]

    def received(shift):
        record = record_of(
            with_incidence(rows.assign(t=rows.t + shift * (rows.index == target)), times, mode)
        )
        return TimeGrid(record.study), record.plan.life.numbers

    grid, numbers = received(0)
    assert any(np.array_equal(numbers, received(shift)[1]) for shift in (1e-6, -1e-6))
    assert not any(np.isin(grid.counts(group).by_cause, [1, 2]).any() for group in numbers)


def test_a_groups_only_death_of_a_cause_withholds_the_table():
    rows = cohort(400)
    lost = rows.index[(rows.status == "other") & (rows.z == 0)][1:]
    with pytest.raises(PrivacyError, match="merge rare causes"):
        with_incidence(rows.drop(lost), [1]).life_table()

"""The life table's cumulative incidence, against statsmodels, and under hostile times."""

from pathlib import Path

import numpy as np
import pytest
from competing_helpers import STATUS, cohort, of_stroke
from helpers import warned
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import CumIncidenceRight

from bfi_flower import PrivacyError, Result, simulate
from bfi_flower.payload.time_grid import TimeGrid
from bfi_flower.result import record_of

pytestmark = pytest.mark.without_commitments
LEVELS = STATUS["status"]["levels"]


def run(rows, times, mode="trustee", by="z"):
    plan = of_stroke(
        right="x",
        columns=STATUS | {"z": {"levels": [0, 1]}},
        describe={"times": list(times), "by": by},
        privacy={"mode": mode},
    )
    return simulate(plan, rows, site_column="site")


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_it_is_aalen_johansen_for_each_cause_and_group(mode):
    rows, times = cohort(1500), [0.5, 1, 1.5]
    table = run(rows, times, mode).life_table()
    for group, part in {"overall": rows, "0": rows[rows.z == 0], "1": rows[rows.z == 1]}.items():
        theirs = CumIncidenceRight(part.t.to_numpy(), part.status.map(LEVELS.index).to_numpy())
        at, ours = np.searchsorted(theirs.times, times, "right") - 1, table.loc[group]
        for cause, risk, sd in zip(LEVELS[1:], theirs.cinc, theirs.cinc_se, strict=True):
            assert np.abs((ours[f"incidence[{cause}]"].to_numpy() - risk[at]) / sd[at]).max() < 0.2
            assert_allclose(ours[f"incidence_sd[{cause}]"], sd[at], rtol=0.03)
    assert_allclose(table["survival"] + table.filter(like="incidence[").sum(axis=1), 1)


def test_sites_that_merge_by_themselves_warn_where_few_are_left_at_one_of_them():
    assert warned(run(cohort(1500), [1, 2], "sealed"), "half a standard error", "Aalen-Johansen")


def test_a_time_without_enough_events_of_a_cause_has_no_incidence_for_it():
    rows = cohort(3000)
    early = rows.index[(rows.status == "other") & (rows.t < 0.5)]
    result = run(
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
        record = record_of(run(rows.assign(t=rows.t + shift * (rows.index == target)), times, mode))
        return TimeGrid(record.study), record.plan.life.numbers

    grid, numbers = received(0)
    assert any(np.array_equal(numbers, received(shift)[1]) for shift in (1e-6, -1e-6))
    assert not any(np.isin(grid.counts(group).by_cause, [1, 2]).any() for group in numbers)


def test_a_groups_only_death_of_a_cause_withholds_the_table():
    rows = cohort(400)
    lost = rows.index[(rows.status == "other") & (rows.z == 0)][1:]
    with pytest.raises(PrivacyError, match="merge rare causes"):
        run(rows.drop(lost), [1]).life_table()

"""The life table against lifelines' Kaplan-Meier estimate."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cli, warned
from numpy.testing import assert_allclose
from pages import page
from survival_helpers import SHAPES, against_kaplan_meier, distances, follow_up, with_life_table

from bfi_flower import PrivacyError, Result, Study, simulate

pytestmark = pytest.mark.without_commitments

MODES = pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])


@MODES
@pytest.mark.parametrize("shape", SHAPES)
def test_it_is_kaplan_meier_at_every_time_and_in_every_group(shape, mode):
    rows, times = follow_up(shape)
    table = with_life_table(rows, times, mode).life_table()
    assert len(table) == 3 * len(times) and distances(table, rows).max() < 0.2
    sd = against_kaplan_meier(table.loc["overall"], rows.t, rows.y, rows.get("start"))[1]
    assert_allclose(table.loc["overall", "sd"], sd, rtol=0.02)


@MODES
def test_complete_follow_up_gives_the_share_alive_and_exact_counts(mode):
    rows, _ = follow_up("spread", 400)
    rows = rows.assign(y=rows.y * (rows.t <= 300), t=rows.t.where(rows.y == 1, 300).clip(upper=300))
    table = with_life_table(rows, [150, 300], mode, by=None).life_table().loc["overall"]
    alive = [(rows.t > 150).sum(), (rows.y == 0).sum()]
    assert_allclose(table["survival"], np.divide(alive, 400), rtol=1e-12)
    assert table["at_risk"].tolist() == [400, alive[0]]
    assert table["censored"].tolist() == [0, alive[1]]


@MODES
def test_a_sparse_interval_is_merged_and_the_result_says_so(mode):
    rows, _ = follow_up("spread", 600)
    first = rows.t[rows.y == 1].min()
    result = with_life_table(rows, [first, 180, 365], mode)
    table = result.life_table()
    assert table.loc["overall", "start"].to_dict() == {180: 0, 365: 180}
    assert distances(table, rows).max() < 0.2
    assert warned(result, f"no survival at {first:g} (overall)", "merged")


def test_small_sites_that_merge_by_themselves_draw_a_warning():
    rows, times = follow_up("early hazard", 300)
    assert warned(with_life_table(rows, times, "sealed"), "from the Kaplan-Meier", "trustee")
    assert not warned(with_life_table(rows, times, "trustee"), "from the Kaplan-Meier")


def test_groups_keep_their_own_times_in_the_file_and_the_report():
    rows, _ = follow_up("spread", 900)
    rows = rows[(rows.arm == 0) | (rows.t > 60)]
    result = with_life_table(rows, [50, 180, 365], "trustee")
    table = result.life_table()
    assert [len(table.loc[group]) for group in ("0", "1")] == [3, 2]
    assert distances(table, rows).max() < 0.2
    Path("result.json").write_text(result.to_json())
    pd.testing.assert_frame_equal(Result.load("result.json").life_table(), table)
    assert page(result).tables["Life table: y"][-2][0] == "0 to 180"


def test_a_patients_rows_are_one_follow_up_until_the_first_event():
    whole, times = follow_up("spread", 600)
    whole = whole.assign(start=0.0, id=range(600))
    cut, again = whole.t * np.random.default_rng(1).random(600), whole[whole.y == 1]
    recurrences = again.assign(start=again.t, t=again.t + 20)
    rows = pd.concat([whole.assign(t=cut, y=0), recurrences, whole.assign(start=cut)])
    table = with_life_table(rows, times, "sealed", id="id").life_table()
    pd.testing.assert_frame_equal(table, with_life_table(whole, times, "sealed").life_table())
    assert "entered" not in table and set(table["patients"]) == {600}


def test_a_patient_is_not_at_risk_in_a_gap_between_rows():
    whole, times = follow_up("spread", 900)
    whole = whole.assign(start=0.0, id=range(900))
    away = (whole.t > 170) & (whole.id % 2 == 0)
    left, back = whole[away].assign(t=40.0, y=0), whole[away].assign(start=170.0)
    rows = pd.concat([whole[~away], left, back])
    table = with_life_table(rows, times, "trustee", id="id").life_table()
    assert distances(table, rows).max() < 0.2 and set(table["patients"]) == {900}


def test_times_past_the_end_of_follow_up():
    rows, _ = follow_up("heaped at the end")
    assert warned(with_life_table(rows, [1000], "trustee"), "Hardly anybody is followed until 1000")
    assert not warned(with_life_table(rows, [365], "trustee"), "life table")
    everyone_dies = with_life_table(rows[rows.y == 1], [100, 1000], "trustee").life_table()
    assert (everyone_dies.xs(1000, level="time")["survival"] == 0).all()


def test_a_group_with_too_few_events_in_all_withholds_the_table():
    rows, times = follow_up("spread")
    rows.loc[rows.index[(rows.arm == 1) & (rows.y == 1)][2:], "y"] = 0
    with pytest.raises(PrivacyError, match="too few patients with an event"):
        with_life_table(rows, times, "trustee").life_table()


def test_a_payload_of_format_2_adds_up_with_new_ones():
    shutil.copytree(ROOT / "tests/formats/2", ".", dirs_exist_ok=True)
    for record in ("a.ledger.jsonl", "a.key.witness"):
        Path(record).unlink()
    fit = "site", "fit", "sealed-plan.toml", "--config", "a.toml", "--out", "sealed-plan/a.bfi"
    assert cli(*fit).status == 0
    cli("combine", "sealed-plan.toml", "sealed-plan", "--key", "coordinator.key", "--json", "new")
    mixed, stored = Result.load("new"), Result.load("sealed-plan/result.json").life_table()
    assert warned(mixed, "earlier release counted the life table")
    assert mixed.life_table()["patients"].equals(stored["patients"])
    assert ((mixed.life_table()["survival"] - stored["survival"]).abs() < stored["sd"] / 2).all()


@pytest.mark.parametrize("times", [[180], [14, 180], list(range(10, 201, 10))])
def test_the_stroke_trial(shared, times):
    rows = pd.read_csv(shared / "data/ist.csv").dropna(subset="TD")
    study = Study(
        name="ist",
        family="exponential",
        formula="Surv(TD, DIED) ~ RXASP",
        columns={"RXASP": {"levels": ["N", "Y"]}},
        describe={"times": times},
        privacy={"mode": "trustee"},
    )
    table = simulate(study, rows, site_column="COUNTRY").life_table().loc["overall"]
    assert table.index.tolist() == times
    assert against_kaplan_meier(table, rows.TD, rows.DIED)[0].max() < 0.2


@pytest.mark.parametrize("n", [600, 40_000])
def test_it_warns_where_many_enter_at_once_after_nobody_was_at_risk(n):
    rows, times = follow_up("late entry", n)
    start = np.random.default_rng(1).uniform(50, 75, n)
    rows = rows.assign(start=start, t=start + rows.t - rows.start)
    result = with_life_table(rows, times, "trustee", by=None)
    assert any("from the Kaplan-Meier estimate" in text for text in result.warnings) == (n > 600)

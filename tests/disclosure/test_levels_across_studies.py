"""Two studies that differ by many patients, of whom one is alone at a level or with the event."""

import numpy as np
import pytest
from federation import WITH_IDS, Federation, numbered, under_trustee
from helpers import hospitals, study

pytestmark = pytest.mark.without_commitments
IDS = pytest.mark.parametrize("settings", ["", WITH_IDS])


def table(seed=0, lone="g"):
    """The 24 youngest and 12 oldest have all levels thrice, but for one patient's `lone` column."""
    rows = numbered(hospitals(count=seed + 1))[f"s{seed}"]
    rows["age"] = np.arange(200) + np.random.default_rng(seed).uniform(0, 0.9, 200)
    ends = np.r_[:24, 188:200]
    rows.loc[ends, "g"], rows.loc[ends, "y"] = np.tile(list("abc"), 12), np.tile([0, 1], 18)
    if lone:
        common, rare = ("a", "c") if lone == "g" else (0, 1)
        rows.loc[rows.index.isin(ends) & (rows[lone] == rare), lone] = common
        rows.loc[199, lone] = rare if seed == 0 else common
    return rows


def aged(name, low=0, high=199):
    return study(name=name, formula="y ~ x + g", include={"age": {"min": low, "max": high + 0.95}})


@IDS
@pytest.mark.parametrize(("lone", "level"), [("g", "g = c"), ("y", "y = 1"), (None, None)])
@pytest.mark.parametrize(
    "low", [0, 24]
)  # the second study's patients are among the first's, or not
def test_a_sealed_site_holds_min_cell_against_the_difference(settings, lone, level, low):
    group = Federation({"s0": table(lone=lone)}, settings)
    assert group.publish(aged("a", low=low)).fit("s0").status == 0
    done = group.publish(aged("b", high=187)).fit("s0")
    assert done.status == (3 if lone else 0)
    if lone:
        assert f"only 1 patient with {level}" in done.err
        assert group.site("approve", "s0", "--yes", "--override", "agreed").status == 0
        assert group.fit("s0").status == 0
        assert group.publish(aged("c", high=187)).fit("s0").status == 0


def test_so_does_one_without_ids_whose_new_export_has_another_order():
    rows = table()
    group = Federation({"s0": rows[:188]})
    assert group.publish(study(name="a", formula="y ~ x + g")).fit("s0").status == 0
    group.export("s0", rows.sample(frac=1, random_state=0))
    assert "only 1 patient with g = c" in group.publish(study(name="b")).fit("s0").err


@IDS
def test_disjoint_subgroups_with_nearly_equal_counts_pass(settings):
    rows = table(lone=None).assign(y=0)
    rows.loc[np.r_[5:85:4, 95:200:5], "y"] = 1  # 20 events and 21
    group = Federation({"s0": rows}, settings)
    for asked in (aged("young", high=89), aged("old", low=90)):
        assert group.publish(asked).fit("s0").status == 0


@IDS
@pytest.mark.parametrize("lone", ["g", "y", None])
def test_a_trustee_holds_it_in_the_pool(settings, lone):
    group = Federation({f"s{k}": table(k, lone) for k in range(3)}, settings)
    assert group.play(under_trustee(aged("a", low=24))).status == 0
    done = group.play(under_trustee(aged("b", high=187)))
    assert not any(each.status for each in group.fits.values())
    assert done.status == (3 if lone else 0)
    assert not lone or "by 1 patient" in done.err


def test_pairwise_masks_refuse_criteria_that_change_one_site_alone():
    tables = {f"s{k}": table(k, None) for k in range(3)}
    tables["s0"].loc[188:, "age"] += 100
    group, masked = Federation(tables), {"mode": "masked"}
    assert group.play(aged("a", high=300).replace(privacy=masked)).status == 0
    assert group.play(aged("same", high=300).replace(privacy=masked)).status == 0
    done = group.play(aged("b").replace(privacy=masked))
    assert [each.status for each in group.fits.values()] == [0, 3, 3]
    assert "other criteria that choose the same patients" in done.err

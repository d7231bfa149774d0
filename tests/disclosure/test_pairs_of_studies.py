"""Pairs of studies drawn by seed. Whatever both release, no difference shows a few patients.

The released sets are worked out here from the tables with pandas, and from which parts have a
result. PAIRS=300 in the environment draws that many.
"""

import os
from itertools import product

import numpy as np
import pandas as pd
import pytest
from federation import WITH_IDS, Federation, numbered, under_trustee
from helpers import COLUMNS, patients, study

SIZES = {"s0": 70, "s1": 60, "s2": 60, "s3": 50, "a": 2, "b": 1, "c": 3}
LARGE = ["s0", "s1", "s2", "s3"]


def draw_tables(rng):
    """Ages are distinct. In some draws one site has the oldest fifteen patients."""
    tables = {name: patients(n=n, seed=rng.integers(2**32)) for name, n in SIZES.items()}
    ages = rng.permutation(sum(SIZES.values()))
    for name, own in zip(SIZES, np.split(ages, np.cumsum([*SIZES.values()])), strict=False):
        tables[name]["age"] = own
    if rng.random() < 0.3:
        tables["s0"].loc[:14, "age"] += 1000
    return numbered(tables)


def draw_study(rng, name, mode, everybody):
    def criteria():
        dropped = rng.choice([0, 0, 1, 4, 15, 70])
        oldest = {"age": {"max": int(np.sort(everybody.age)[-1 - dropped])}}
        return oldest | ({"z": ["1"]} if rng.random() < 0.3 else {})

    columns = {**COLUMNS, "z": {"levels": ["0", "1"]}}
    settings = {"include": criteria() if rng.random() < 0.6 else {}}
    if "z" not in settings["include"]:
        if rng.random() < 0.5:
            settings["describe"] = {"by": "z", "columns": ["x", "g"]}
        if rng.random() < 0.5:
            own = criteria() | {"z": ["1"]}
            own["age"]["max"] = min(
                own["age"]["max"], settings["include"].get("age", own["age"])["max"]
            )
            settings["models"] = {"sub": {"include": own}}
    family = str(rng.choice(["binomial", "gaussian"]))
    drawn = study(family, "y ~ x + g", name=name, columns=columns, **settings)
    if mode != "trustee":
        return drawn.replace(privacy={"mode": mode}), LARGE
    absent = [[], [], [], ["a"], ["a", "b", "c"], ["s3"], ["s3", "a", "b"]][rng.integers(7)]
    return under_trustee(drawn), [name for name in SIZES if name not in absent]


def eligible(rows, include):
    for name, criterion in include.items():
        rows = rows[rows.z == 1] if name == "z" else rows[rows.age <= criterion.max]
    return rows


def counted_by(asked):
    """The columns whose levels a model counts. Where a trustee opens a logistic fit, the sums of g
    are under that fit's weights, and can be subtracted only from other such sums.
    """
    if asked.family == "gaussian":
        return {"g"}
    return {"y", "weighted g" if asked.has_trustee else "g"}


def released(group, asked, roster, everybody):
    """By name, the patients of each part that the coordinator got, and its columns with levels."""
    group.publish(asked, roster)
    if asked.has_trustee:
        group.approve()
    answered = [name for name in roster if not group.fit(name).status]
    too_few = len(answered) < {"sealed": 1, "masked": len(roster), "trustee": 3}[asked.privacy.mode]
    if too_few or group.open(answered).status:
        return {}

    def patients_of(result, include):
        at = everybody[~everybody.site.isin(result.left_out) & everybody.site.isin(answered)]
        rows = eligible(eligible(at, asked.include), include)
        for site in answered:  # those that sent an empty share, by their own ledgers
            hidden = group.entries(site, "release")[-1]["hidden"]
            if "" in hidden or (hidden and include):
                rows = rows[rows.site != site]
        assert len(rows) == result.n
        return rows

    result = group.result
    sets = {"main": patients_of(result, {})}
    if "sub" in result.models:
        sets["sub"] = patients_of(result.models["sub"], asked.models["sub"].include)
    sets = {name: (rows, counted_by(asked)) for name, rows in sets.items()}
    shown = {x for x in "xg" if not any(f"{x} in Table 1" in each for each in result.warnings)}
    if asked.describe.by and shown:
        sets |= {f"group {z}": (rows, shown - {"x"}) for z, rows in sets["main"][0].groupby("z")}
    return sets


def check_difference(first, second, modes, columns):
    """A sealed site's numbers are its own, so there each site's difference must pass."""
    apart = pd.concat([first, second]).drop_duplicates(["site", "mrn"], keep=False)
    if modes == {"sealed"}:
        differences = [apart[apart.site == site] for site in set(first.site) & set(second.site)]
    else:
        differences = [apart]
        assert not 0 < apart.site.nunique() < 3
    for rows in differences:
        assert not 0 < len(rows) < 10
        for name in columns:
            assert (rows[name.split()[-1]].value_counts() >= 3).all()


@pytest.mark.without_commitments
def test_no_two_released_sets_differ_by_a_few_patients_or_sites(tmp_path, monkeypatch):
    both_opened = stopped = 0
    for seed in range(count := int(os.getenv("PAIRS", "12"))):
        (folder := tmp_path / str(seed)).mkdir()
        monkeypatch.chdir(folder)
        rng = np.random.default_rng(seed)
        tables, with_ids = draw_tables(rng), rng.random(len(SIZES)) < rng.choice([0, 0.5, 1, 1])
        everybody = pd.concat([rows.assign(site=name) for name, rows in tables.items()])
        group = Federation(tables)
        for name in np.array(list(SIZES))[with_ids]:
            group.config(name).write_text(group.config(name).read_text() + WITH_IDS)
        modes = [str(x) for x in rng.choice(["trustee", "sealed", "masked"], 2, p=[0.6, 0.2, 0.2])]
        modes = [modes[0]] * 2 if rng.random() < 0.7 else modes
        first, second = (
            released(group, *draw_study(rng, name, mode, everybody), everybody)
            for name, mode in zip("12", modes, strict=True)
        )
        both_opened += bool(first and second)
        stopped += bool(first and not second)
        for (then, before), (b, (now, columns)) in product(first.values(), second.items()):
            is_repeat = b in first and first[b][0].equals(now)  # one plan's rules judged the two
            if not is_repeat:
                check_difference(then, now, set(modes), before & columns)
    print(f"Of {count} pairs, both opened in {both_opened}, and only the first in {stopped}.")
    assert min(both_opened, stopped) >= count / 8

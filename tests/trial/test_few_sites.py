"""Under a trustee, no table or model shows one or two hospitals, alone or by a difference."""

import pytest
from federation import WITH_IDS, Federation, under_trustee
from helpers import warned
from trial_helpers import plan, run, trial

from bfi_flower.result import record_of

pytestmark = pytest.mark.without_commitments
ROWS = trial(700, sites=7)
KINDS = pytest.mark.parametrize("key", ["columns", "outcomes", "medians"])


def lacking(**sites):
    """The rows, in which these sites have no value of some columns. A new column is 1 elsewhere."""
    rows = ROWS.assign(**{name: 1 for name in sites if name not in ROWS})
    return rows.assign(**{name: rows[name].mask(rows.site.isin(at)) for name, at in sites.items()})


def given(result, key):
    return list(getattr(record_of(result).plan, key))


@KINDS
@pytest.mark.parametrize("holders", [1, 2, 3])
def test_a_column_that_few_sites_hold(key, holders):
    result = run(lacking(bleed=range(holders, 7)), noise=1, describe={key: ["late", "bleed"]})
    assert given(result, key) == ["late", "bleed"][: 1 + (holders == 3)]
    assert bool(warned(result, "Not given", "bleed", "one or two sites")) == (holders < 3)


@KINDS
@pytest.mark.parametrize("sites", [1, 2, 3])
def test_a_twin_column_that_few_sites_lack(key, sites):
    settings = {"derive": {"twin": {"value": "bleed * a"}}, "describe": {key: ["bleed", "twin"]}}
    result = run(lacking(a=range(sites)), noise=1, **settings)
    assert given(result, key) == ["bleed", "twin"][: 1 + (sites == 3)]


def test_two_twins_that_leave_one_site_between_them():
    derive = {f"twin_{name}": {"value": f"late * {name}"} for name in "ab"}
    rows = lacking(a=[0, 1, 2, 6], b=[3, 4, 5, 6])
    result = run(rows, derive=derive, describe={"outcomes": ["late", *derive]})
    assert given(result, "outcomes") == ["late", "twin_a"]


def test_two_subgroups_that_leave_one_site_between_them():
    rows = ROWS.assign(region=ROWS.site // 3)
    models = {f"region {k}": {"include": {"region": {"min": k, "max": k}}} for k in (0, 1)}
    assert list(run(rows, noise=1, models=models).models) == ["region 0"]


def test_the_tables_fall_back_where_one_site_is_in_no_model():
    describe = {"outcomes": ["died", "bleed"]}
    result = run(lacking(age=[0]), noise=1, describe=describe)
    assert result.outcomes()["n"].xs("overall", level="group").tolist() == [600, 700]
    assert warned(result, "not of all the eligible", "at so few sites")


@pytest.mark.parametrize("rows", ["own", "analysed"])
@pytest.mark.parametrize(
    ("formula", "sites", "is_open"),
    [
        ("died ~ arm + crp", [0], False),  # the two models' deaths differ by that site's
        ("died ~ arm + crp", [0, 1, 2], True),
        ("bleed ~ arm + crp", [0], True),
        ("bleed ~ arm + crp", range(5), False),
    ],
)
def test_a_model_of_a_column_that_sites_lack(rows, formula, sites, is_open):
    models = {"further": {"formula": formula, "rows": rows}}
    assert ("further" in run(lacking(crp=sites), noise=1, models=models).models) == is_open


def test_noise_does_not_hide_one_sites_means_in_two_linear_models():
    models = {"own": {"formula": "crp ~ age", "rows": "own"}}
    result = run(lacking(crp=[0]), noise=1, formula="t ~ age", family="gaussian", models=models)
    assert not result.models


def test_a_subgroups_column_that_one_site_lacks():
    assert not run(lacking(sex=[0]), noise=1, describe={"subgroups": ["sex"]}).models


@pytest.mark.parametrize(("by", "is_open"), [("arm", True), ("died", False)])
def test_the_gaps_of_one_site_are_not_counted_by_outcome(by, is_open):
    result = run(lacking(crp=[0]), noise=1, describe={"by": by, "columns": ["sex", "crp"]})
    assert given(result, "columns") == ["sex", "crp"][: 1 + is_open]


def test_a_group_that_is_one_site():
    derive = {"last": {"from": "region", "cuts": [6]}}
    describe = {"by": "last", "columns": ["age"], "outcomes": ["bleed"]}
    result = run(ROWS.assign(region=ROWS.site), noise=1, derive=derive, describe=describe)
    assert not given(result, "columns") + given(result, "outcomes")
    assert "groups" not in result.flow()


@pytest.mark.parametrize("settings", ["", WITH_IDS])
def test_by_file(settings):
    rows = ROWS[ROWS.site < 4].assign(a=1)
    absent = {0: ["a", "late"], 1: ["late"]}
    tables = {f"s{k}": part.drop(columns=absent.get(k, [])) for k, part in rows.groupby("site")}
    parties, derive = Federation(tables, settings), {"twin": {"value": "bleed * a"}}
    study = plan(derive=derive, describe={"outcomes": ["bleed", "twin", "late", "died"]})
    assert parties.play(under_trustee(study, noise=1)).status == 0
    assert given(parties.result, "outcomes") == ["bleed", "died"]

"""`strata(...)` in a Cox formula, against lifelines and statsmodels, and under hostile strata."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, FLAT, cli, combined, hospitals, is_refused, patients, study
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from bfi_flower import PrivacyError, Study, StudyError, simulate

pytestmark = pytest.mark.without_commitments
TRUSTEE = {"privacy": {"mode": "trustee"}, "method": "refined"}
SITES = {
    name: rows.assign(t=rows.t ** rows.g.map({"a": 0.5, "b": 1, "c": 2}), site=name)
    for name, rows in hospitals("cox", n=150).items()
}
ROWS = pd.concat(SITES.values(), ignore_index=True)


def stratified(right="x + z + strata(g)", left="Surv(t, y)", **settings):
    return study("cox", f"{left} ~ {right}", **{"prior": FLAT} | settings)


def pooled(rows, **options):
    return PHReg(rows.t, rows[["x", "z"]], rows.y, strata=rows.site + rows.g, **options).fit()


def test_one_site_has_the_stratified_fit_with_ties_and_late_entry():
    rows = SITES["s0"].assign(t=lambda r: r.t.round(1) + 0.1, s=lambda r: r.t * (r.index % 3) / 3.1)
    ours = combined(stratified(left="Surv(s, t, y)"), {"s0": rows})
    theirs = pooled(rows, entry=rows.s.to_numpy(), ties="efron")
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)


def test_crossed_strata_and_an_effect_in_each():
    columns, rows = COLUMNS | {"z": {"levels": [0, 1]}}, patients("cox", 400)
    ours = combined(stratified("x + x:z + strata(g, z)", columns=columns), {"s0": rows})
    table = rows.assign(xz=rows.x * rows.z)
    theirs = CoxPHFitter().fit(table, "t", "y", strata=["g", "z"])
    assert_allclose(ours.params, theirs.params_, atol=1e-4)
    assert stratified("z + z:g + strata(g)", columns=columns).terms[1:] == (
        "z[1]:g[b]",
        "z[1]:g[c]",
    )


@pytest.mark.parametrize(
    ("settings", "within"), [({}, 0.4), ({"privacy": {"mode": "masked"}}, 0.4), (TRUSTEE, 0.05)]
)
def test_each_mode_is_near_the_fit_by_site_and_stratum(settings, within):
    ours, theirs = simulate(stratified(**settings), SITES), pooled(ROWS)
    assert not ours.left_out
    assert np.abs((ours.params - theirs.params) / theirs.bse).max() < within


def test_a_follow_up_compares_patients_within_strata():
    plan = stratified(errors="robust", **TRUSTEE)
    first = simulate(plan, SITES)
    second = simulate(first.follow_up(plan), SITES)
    theirs = CoxPHFitter().fit(ROWS, "t", "y", strata=["site", "g"], robust=True)
    assert_allclose(second.params, theirs.params_, atol=0.02 * second.bse.min())
    assert_allclose([first.bse, second.bse], [theirs.standard_errors_] * 2, rtol=0.05)
    rightly = pairs = 0
    for _, part in ROWS.groupby(["site", "g"]):
        count = sum((part.t > t).sum() for t in part.t[part.y == 1])
        rightly += count * concordance_index(part.t, -part[["x", "z"]] @ first.params, part.y)
        pairs += count
    assert second.validation()["concordance"] == pytest.approx(rightly / pairs, abs=0.002)
    with pytest.raises(StudyError, match="no common baseline"):
        first.follow_up(plan, times=[1])


def test_strata_enter_the_digest_and_init_gives_them_levels():
    assert stratified().digest != stratified("x + z").digest
    ROWS.to_csv("rows.csv", index=False)
    formula = "Surv(t, y) ~ x + strata(z)"
    cli("init", "rows.csv", "--formula", formula, "--family", "cox", "--out", "study.toml")
    assert Study.load("study.toml").columns["z"].levels == ("0", "1")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"family": "weibull"}, 'family = "cox"'),
        ({"formula": "Surv(t, y) ~ x + strata(site)"}, "each site already"),
        ({"formula": "Surv(t, y) ~ x * g + strata(g)"}, "x:g"),
        ({"formula": "Surv(t, y) ~ strata(g):x"}, "x:g"),
        (
            {
                "formula": "Surv(t, y) ~ z + strata(g)",
                "treatment": {"column": "z", "probability": 0.5},
            },
            "the formula is",
        ),
    ],
)
def test_what_strata_cannot_do_is_refused_with_the_fix(changes, words):
    with pytest.raises(StudyError, match=words):
        stratified().replace(**changes)


def a_stratum_of_two(rows):
    return rows.assign(g=np.where(rows.index < 2, "c", rows.g.replace("c", "b")))


def a_stratum_with_one_pair_at_risk(rows):
    """Its other patients leave before its only event."""
    rows = rows.assign(y=rows.y * (rows.g != "c"), t=rows.t.mask(rows.g == "c", 0.01))
    rows.loc[:1, ["g", "t", "y"]] = [["c", 1.0, 1], ["c", 2.0, 0]]
    return rows


def a_column_that_follows_the_strata_but_for_one_patient(rows):
    return rows.assign(x=rows.g.map({"a": 0.0, "b": 1.5, "c": 4.0}) + 0.1 * (rows.index == 0))


def a_blend_that_follows_the_strata_but_for_one_patient(rows):
    return rows.assign(z=rows.x + 3 * (rows.g == "b") + 0.1 * (rows.index == 0))


@pytest.mark.parametrize(
    "hostile",
    [
        a_stratum_of_two,
        a_stratum_with_one_pair_at_risk,
        a_column_that_follows_the_strata_but_for_one_patient,
        a_blend_that_follows_the_strata_but_for_one_patient,
    ],
)
def test_strata_cannot_single_out_a_patient_or_a_pair(hostile):
    sites = dict(list(hostile(ROWS).groupby("site")))
    assert not simulate(stratified("x + z"), sites).left_out
    assert is_refused(stratified(), sites)
    with pytest.raises(PrivacyError):
        simulate(stratified(**TRUSTEE), sites)


def test_small_sites_whose_strata_leave_a_few_pairs_open_nothing():
    rows = patients("cox", 120).assign(site=np.arange(120) // 3, g=list("abc") * 40)
    rows.loc[[1, 4, 7], "g"], rows.loc[:8, "y"] = "a", 1
    assert simulate(stratified("x + z", **TRUSTEE), rows, site_column="site").n == 120
    with pytest.raises(PrivacyError, match="share a risk set"):
        simulate(stratified(**TRUSTEE), rows, site_column="site")

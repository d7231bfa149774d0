"""Anchors under which the weights look well spread, but one patient or one site stands out."""

import numpy as np
import pytest
from helpers import hospitals, is_refused, study, warned

from bfi_flower import simulate
from bfi_flower.methods.anchored.release.spread import patient_sums, patients_gate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
MODES = pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])


def follow_up(mode, formula, anchor, family="binomial", **settings):
    settings = {"privacy": {"mode": mode}, "columns": {}} | settings
    return study(family, formula, anchor=anchor, **settings)


def federation(family="binomial"):
    """The first patient of s0 is alone at 99 years, and alone with a dose of 1."""
    sites = hospitals(family, n=150)
    for k, rows in enumerate(sites.values()):
        rng = np.random.default_rng(k)
        rows["old"], rows["beds"] = rng.uniform(-10, 0, 150), k
        rows["dose"], rows["u"] = rng.choice([0, 0, 3, 4, 5], 150), rng.integers(2, size=150)
    sites["s0"].loc[0, ["old", "dose", "z", "u", "y"]] = 19, 1, 1, 0, 1
    return sites


@MODES
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(
    ("formula", "anchor"),
    [
        ("y ~ x + dose", {"x": 0, "dose": -5}),  # all other weight is on a dose of zero
        ("y ~ x + z + z:old", {"x": 0, "z": -26, "z:old": 0.6}),  # it dominates a faint level
    ],
)
def test_a_patient_who_dominates_one_column_is_not_hidden_by_the_rest(
    mode, family, formula, anchor
):
    sites, anchor = federation(family), {"Intercept": 0} | anchor
    assert is_refused(follow_up(mode, formula, anchor, family), sites)
    gentle = {term: value / 50 for term, value in anchor.items()}
    assert simulate(follow_up(mode, formula, gentle, family), sites).n == 450


@MODES
def test_nor_one_who_dominates_the_difference_of_two_levels(mode):
    sites = federation()
    for rows in sites.values():
        rows["old"] = (rows.old + 5) / 3
    sites["s0"].loc[0, "old"] = 19
    anchor = {"Intercept": 0, "x": 0, "old": 0.7, "z": -13, "u": 13.3}
    assert is_refused(follow_up(mode, "y ~ x + old + z + u", anchor), sites)


@pytest.mark.parametrize("mode", ["masked", "trustee"])
@pytest.mark.parametrize(
    ("family", "formula", "anchor"),
    [
        ("binomial", "y ~ x + beds", {"Intercept": 0, "beds": -9}),
        ("binomial", "y ~ x + beds + I(beds^2)", {"Intercept": 9, "beds": -27, "I(beds^2)": 9}),
        ("poisson", "y ~ x + beds", {"Intercept": 12, "beds": -9}),
        ("exponential", "Surv(t, y) ~ x + beds", {"log_rate": 0, "beds": -9}),
    ],
)
def test_an_anchor_that_silences_all_sites_but_one_is_refused(mode, family, formula, anchor):
    sites = federation(family)
    sites |= {f"{name}b": rows.assign(beds=rows.beds.clip(1)) for name, rows in sites.items()}
    sites |= {"s3": sites["s1"].assign(x=-sites["s1"].x)}
    assert is_refused(follow_up(mode, formula, anchor | {"x": 0}, family), sites)
    gentle = {term: value / 30 for term, value in anchor.items()} | {"x": 0}
    assert len(simulate(follow_up(mode, formula, gentle, family), sites).included) == 7


@pytest.mark.parametrize("mode", ["masked", "trustee"])
def test_so_are_propensities_that_do(mode):
    def weighted(slope):
        treatment = {"column": "z", "propensity": "z ~ beds"}
        return follow_up(mode, "y ~ z", {"Intercept": 0, "beds": slope}, treatment=treatment)

    assert is_refused(weighted(6), federation())
    assert not is_refused(weighted(0.3), federation())


@MODES
def test_residuals_that_single_out_a_patient_give_no_robust_errors(mode):
    sites = federation("gaussian")
    for rows in sites.values():
        rows["old"] = (rows.old + 5) / 2
    sites["s0"].loc[0, "old"] = 19
    anchor = {"Intercept": 0, "x": 0, "old": 50, "log_sigma2": 0}
    result = simulate(follow_up(mode, "y ~ x + old", anchor, "gaussian"), sites)
    assert "robust_sd" not in result.validation()
    assert warned(result, "withheld the robust errors")
    assert is_refused(follow_up(mode, "y ~ x + old", anchor, "gaussian", errors="robust"), sites)


@MODES
def test_the_scores_do_not_show_the_outcome_of_the_only_patient_with_two_levels(mode):
    """That entry of the curvature is p (1 - p), and of the scores' products (y - p)²."""
    sites = federation()
    anchored = follow_up(mode, "y ~ z + u", {"Intercept": -0.4, "z": -0.4, "u": 0.1})
    assert "robust_sd" in simulate(anchored, sites).validation()
    for rows in sites.values():
        rows.loc[rows.z == 1, "u"] = 0
    sites["s0"].loc[0, "u"] = 1
    result = simulate(anchored, sites)
    assert result.n == 450
    assert "robust_sd" not in result.validation()


@MODES
def test_the_balance_table_does_not_show_an_outlying_patient(mode):
    sites = federation()
    sites["s0"].loc[0, "old"] = 1000
    treatment = {"column": "z", "propensity": "z ~ old"}
    weighted = follow_up(mode, "y ~ z", {"Intercept": 0, "old": 0}, treatment=treatment)
    assert warned(simulate(weighted, sites), "withheld", "the balance table")


@pytest.mark.parametrize("seed", range(5))
def test_the_sums_flag_every_high_leverage_and_no_moderate_one(seed):
    rng, model = np.random.default_rng(seed), study(formula="y ~ x", columns={}).model
    gate = patients_gate("gate", "any weights", model)
    for _ in range(20):
        X = np.column_stack([np.ones(60), rng.normal(rng.normal(0, 5), size=60)])
        X[0, 1] += 10 ** rng.uniform(0, 2.5)
        w = rng.uniform(0.2, 1, 60) * 10 ** rng.uniform(-6, 3)
        most = (np.linalg.qr(X * np.sqrt(w)[:, None])[0] ** 2).sum(axis=1).max()
        sums = sum(patient_sums(model, {}, X[k::3], np.ones(2), w[k::3]) for k in range(3))
        flagged = gate.exposed(sums)[0] == 1
        assert flagged if most > 0.95 else (not flagged or most > 0.9)

"""What comes out of a trustee's sum, against the other modes and the pooled fit."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FLAT, SURVIVAL, combined, hospitals, patients, study, warned
from numpy.testing import assert_allclose
from trustee_helpers import TRUSTEE, Round

from bfi_flower import PrivacyError, TooFewSitesError, simulate

pytestmark = pytest.mark.without_commitments

GLMS = ["gaussian", "binomial", "poisson"]


def table(result):
    return result.table()[["estimate", "sd"]]


def in_groups(model, names):
    return model.replace(sites={name: {"kind": "ab"[k % 2]} for k, name in enumerate(names)})


@pytest.mark.parametrize("family", [*GLMS, *SURVIVAL])
def test_the_closed_forms_are_those_of_sealed_mode(family):
    sites = hospitals(family, count=4)
    found = simulate(study(family, privacy=TRUSTEE), sites)
    assert_allclose(table(found), table(simulate(study(family), sites)), atol=1e-9, rtol=0)


@pytest.mark.parametrize("heterogeneity", [{"x": "kind"}, {"Intercept": "site", "z": "kind"}])
def test_per_group_and_per_site_terms(heterogeneity):
    sites = hospitals(count=6, shift=0.2)
    model = in_groups(study(), sites).replace(heterogeneity=heterogeneity)
    found = table(simulate(model.replace(privacy=TRUSTEE), sites))
    assert_allclose(found, table(simulate(model, sites)).loc[found.index], atol=1e-9, rtol=0)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_a_hospital_of_one_patient_counts(family):
    sites = hospitals(family) | {f"lone{k}": patients(family, 1, k) for k in range(4)}
    result = simulate(study(family, privacy=TRUSTEE, method="refined"), sites, compare=True)
    assert (result.n, result.left_out) == (604, {})
    assert result.comparison()["distance"].max() < 0.1


def test_lone_patients_do_not_make_alike_sites_clearly_differ():
    sites = hospitals("weibull") | {f"lone{k}": patients("weibull", 1, k) for k in range(4)}
    result = simulate(study("weibull", privacy=TRUSTEE), sites)
    assert warned(result, "too few events for a fit of their own")
    assert not warned(result, "clearly differ")


def test_the_linear_model_is_exact_even_from_sites_of_two_patients():
    sites = hospitals("gaussian", count=30, n=2)
    result = simulate(study("gaussian", privacy=TRUSTEE, method="refined", prior=FLAT), sites)
    pooled = smf.ols("y ~ x + z + g", pd.concat(sites.values())).fit()
    assert_allclose(result.params[["x", "z"]], pooled.params[["x", "z"]], atol=1e-9)


@pytest.mark.parametrize(("family", "method"), [("binomial", "bfi"), ("cox", "refined")])
def test_fits_at_hand_combine_to_the_same(family, method):
    sites, model = hospitals(family), study(family, privacy=TRUSTEE, method=method)
    assert_allclose(table(combined(model, sites)), table(simulate(model, sites)), atol=1e-9)


@pytest.mark.parametrize(
    ("family", "method"),
    [("binomial", "bfi"), ("binomial", "refined"), ("gaussian", "refined"), ("cox", "refined")],
)
def test_a_fifth_is_absent_and_comes_late(family, method):
    sites = hospitals(family, count=15, n=80)
    model, names = study(family, privacy=TRUSTEE, method=method), list(sites)
    played = Round(model, sites)
    alone = simulate(model, {name: sites[name] for name in names[3:]})
    assert_allclose(table(played.open(names[3:])), table(alone), atol=1e-9, rtol=0)
    assert warned(played.result(), "Left out", "s0")

    waiting = played.open(names[:2])
    assert (waiting.n, "awaits an opening" in waiting.left_out["s0"]) == (alone.n, True)
    complete = played.open(names[2:3])
    stepped = method == "refined" and family != "gaussian"  # each batch has a start of its own
    assert_allclose(
        table(complete), table(simulate(model, sites)), atol=2e-3 if stepped else 1e-9, rtol=0
    )
    assert not complete.left_out


def test_a_small_late_batch_enters_as_accurately_as_the_rest():
    sites = hospitals(count=4, n=300) | {f"late{k}": patients(n=14, seed=k) for k in range(3)}
    model, names = study(privacy=TRUSTEE, method="refined"), list(sites)
    played = Round(model, sites)
    played.open(names[:4])
    result, together = played.open(names[4:]), simulate(model, sites)
    assert result.n == together.n
    assert (abs(result.params - together.params) < 0.01 * together.table()["sd"]).all()


def test_fewer_than_half_of_the_roster_open_nothing():
    played = Round(study(privacy=TRUSTEE), hospitals(count=8, n=50))
    with pytest.raises(TooFewSitesError, match="a sum of 4 or more"):
        played.open(["s0", "s1", "s2"])
    assert played.open(["s3"]).n == 200


def test_a_group_that_fails_the_rules_stays_shut_and_the_other_opens():
    sites = hospitals(count=6)
    sites |= {name: sites[name].head(2) for name in ("s1", "s3", "s5")}
    model = in_groups(study(privacy=TRUSTEE), sites).replace(heterogeneity={"x": "kind"})
    result = simulate(model, sites)
    assert result.n == 600 and "stays shut" in result.left_out["s1"]


def with_rare_cell(count, columns):
    """Exactly `count` patients have a 1 in each of these columns of zeros and ones."""
    rng, rows = np.random.default_rng(1), patients(n=1200)
    rows[["a", "b", "c"]] = rng.integers(2, size=(len(rows), 3))
    in_cell = rows.index[rows[columns].all(axis=1)]
    rows.loc[in_cell[count:], columns[0]] = 0
    return rows.assign(site=rng.integers(6, size=len(rows)))


@pytest.mark.parametrize("columns", ["abc", "ab"])
def test_a_rare_combination_of_levels_costs_no_accuracy(columns):
    rows, formula = with_rare_cell(2, list(columns)), f"y ~ x + {' + '.join(columns)}"
    model = study(formula=formula, privacy=TRUSTEE, method="refined")
    result = simulate(model, rows, site_column="site", compare=True)
    assert json.loads(result.to_json())["step"]["degree"] == 4
    assert result.comparison()["distance"].max() < 0.02


def test_the_simulated_policy_is_the_trustees():
    sites, model = hospitals(n=12), study(privacy=TRUSTEE)
    assert simulate(model, sites).n == 36
    with pytest.raises(PrivacyError, match="max_parameters_per_row"):
        simulate(model, sites, policy="strict")


def test_a_random_intercept_is_compared_with_the_pooled_mixed_model():
    sites = hospitals("gaussian", count=12, n=30, shift=0.15)
    model = study("gaussian", privacy=TRUSTEE, method="refined", prior=FLAT)
    result = simulate(model.replace(heterogeneity={"Intercept": "random"}), sites, compare=True)
    rows = pd.concat(sites, names=["site"]).reset_index()
    mixed = smf.mixedlm("y ~ x + z + g", rows, groups="site").fit()
    for column in ("estimate", "pooled"):
        assert_allclose(
            result.comparison()[column][["x", "z"]], mixed.params[["x", "z"]], atol=1e-3
        )

"""`method = "refined"` in trustee mode, through `simulate` under the default rules."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import hospitals, patients, study, warned

from bfi_flower import PrivacyError, Study, simulate

pytestmark = pytest.mark.without_commitments

TRUSTEE = {"method": "refined", "privacy": {"mode": "trustee"}}
RANDOM = {"Intercept": "random"}
DOUBT = "may lie off the pooled fit"


def ist_study(shared, left="ID14", **settings):
    plan = Study.load(shared / "studies/ist.toml")
    return plan.replace(formula=plan.formula.replace("ID14", left), **TRUSTEE, **settings)


def from_r(shared, entry, result):
    """The largest distance from R's fit, and the largest error of an sd."""
    theirs = json.loads((shared / "reference/r-pooled.json").read_text())[entry]
    estimate, sd = np.array([theirs["terms"][term] for term in result.params.index]).T
    return np.abs((result.params - estimate) / sd).max(), np.abs(result.bse / sd - 1).max()


def from_pooled(result):
    table = result.comparison()
    return table["distance"].max(), (result.bse / table["pooled_sd"] - 1).abs().max()


@pytest.mark.parametrize(("by", "within"), [("COUNTRY", 0.1), ("HOSPNUM", 0.25)])
def test_all_patients_of_the_stroke_trial_count(shared, by, within):
    result = simulate(ist_study(shared), shared / "data/ist.csv", site_column=by)
    distance, sd_error = from_r(shared, "ist-logistic", result)
    assert result.n == 19_435
    assert distance < within
    assert sd_error < 0.05
    assert not warned(result, DOUBT)


def test_weibull_by_country_in_raw_units(shared):
    table = pd.read_csv(shared / "data/ist.csv")
    table["TD"] = table["TD"].clip(lower=0.5)
    plan = ist_study(shared, "Surv(TD, DIED)", family="weibull")
    levels = {name: {"levels": each.levels} for name, each in plan.columns.items() if each.levels}
    result = simulate(plan.replace(columns=levels), table, site_column="COUNTRY", compare=True)
    distance, sd_error = from_pooled(result)
    assert distance < 0.15
    assert sd_error < 0.05


def test_trauma(shared):
    plan = Study.load(shared / "studies/trauma.toml").replace(**TRUSTEE)
    result = simulate(plan, shared / "data/trauma.csv", site_column="hospital", compare=True)
    distance, sd_error = from_pooled(result)
    assert distance < 0.1
    assert sd_error < 0.05


@pytest.mark.parametrize("seed", range(2))
def test_effects_so_strong_that_small_sites_nearly_separate(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=1800), "z": rng.normal(2, 5, 1800)})
    rows["y"] = (1 + 2 * rows.x - rows.z > rng.logistic(size=1800)) * 1
    sites = {str(k): rows[k::30] for k in range(30)}
    result = simulate(study(formula="y ~ x + z", columns={}, **TRUSTEE), sites, compare=True)
    distance, sd_error = from_pooled(result)
    assert distance < 0.4
    assert sd_error < 0.1


def timed(shape, count, n):
    """Weibull times of this shape."""
    rng, sites = np.random.default_rng(0), hospitals("weibull", count, n)
    for rows in sites.values():
        death = rng.exponential(np.exp(-0.5 * rows["x"])) ** (1 / shape)
        rows["t"], rows["y"] = np.minimum(death, 1.2), (death < 1.2) * 1
    return sites


@pytest.mark.parametrize(
    ("family", "shape"), [("weibull", 6), ("gompertz", 0.4)], ids=["steep", "cannot fall"]
)
def test_a_baseline_far_from_the_working_prior(family, shape):
    result = simulate(study(family, **TRUSTEE), timed(shape, 6, 200), compare=True)
    assert from_pooled(result)[0] < 0.2


def test_a_random_intercept_of_sd_zero_with_a_site_of_one():
    sites = hospitals(count=10, n=60) | {"one": patients(n=1)}
    result = simulate(study(formula="y ~ x", columns={}, heterogeneity=RANDOM, **TRUSTEE), sites)
    effect = result.random_effects().loc["Intercept"]
    assert result.n == 601
    assert np.isfinite(result.bse).all()
    assert effect["lower"] == 0
    assert effect["sd"] < effect["upper"] < 0.6


def test_a_random_intercept_over_three_sites_is_refused():
    plan = study(formula="y ~ x", columns={}, heterogeneity=RANDOM, **TRUSTEE)
    with pytest.raises(PrivacyError, match="needs 10 sites"):
        simulate(plan, hospitals(n=60))


def test_a_result_that_is_far_off_is_warned_about():
    result = simulate(study("weibull", **TRUSTEE), timed(8, 40, 10), compare=True)
    assert from_pooled(result)[0] > 0.5
    assert warned(result, DOUBT)


@pytest.mark.parametrize("name", ["ist-12", "ist-12-cox", "ist-poor"])
def test_models_as_papers_have_them(shared, name):
    plan = Study.load(shared / f"wide/{name}.toml")
    result = simulate(plan, shared / f"wide/{name}.csv", site_column="site", compare=True)
    distance, sd_error = from_pooled(result)
    assert distance < 0.2
    assert sd_error < 0.15
    assert not warned(result, DOUBT)


def test_the_warning_names_a_level_without_events_and_no_other_term():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"site": np.arange(1200) % 20, "x": rng.normal(size=1200)})
    rows["kind"] = np.where(rng.random(1200) < 0.03, "rare", "usual")
    rows["y"] = ((rows["x"] / 2 - 1 > rng.logistic(size=1200)) & (rows["kind"] == "usual")) * 1
    plan = study(formula="y ~ x + kind", columns={"kind": {"levels": ["usual", "rare"]}}, **TRUSTEE)
    result = simulate(plan, rows, site_column="site", compare=True)
    assert from_pooled(result)[1] > 0.25
    (text,) = (each for each in result.warnings if DOUBT in each)
    assert "kind[rare] by" in text
    assert "x by" not in text
    assert "Intercept" not in text


@pytest.mark.parametrize(("patients_a_site", "doubtful"), [(9, True), (100, False)])
def test_an_error_variance_for_each_site_needs_patients(patients_a_site, doubtful):
    plan = study("gaussian", heterogeneity={"log_sigma2": "site"}, **TRUSTEE)
    result = simulate(plan, hospitals("gaussian", 12, patients_a_site), compare=True)
    assert bool(warned(result, DOUBT)) == doubtful
    assert doubtful or from_pooled(result)[0] < 0.15


def test_terms_for_each_group_of_sites():
    sites = hospitals(count=12, n=50)
    grouped = {name: rows.assign(kind="ab"[k % 2]) for k, (name, rows) in enumerate(sites.items())}
    plan = study(heterogeneity={"Intercept": "kind", "x": "kind"}, **TRUSTEE)
    result = simulate(plan, grouped, compare=True)
    distance, sd_error = from_pooled(result)
    assert {"x@a", "x@b", "z"} <= set(result.params.index)
    assert distance < 0.2
    assert sd_error < 0.1


def test_a_hazard_that_falls_steeply_at_many_small_sites():
    """A plain Newton step from the trustee's start ends 0.7 standard errors off."""
    rng, n = np.random.default_rng(0), 2400
    x, z = rng.normal(size=n), rng.random(n) < 0.2
    death = (rng.exponential(size=n) / np.exp(-1.6 + 0.5 * x + z)) ** 3
    rows = pd.DataFrame({"x": x, "z": z * 1, "t": np.minimum(death, 3), "y": (death < 3) * 1})
    model = study("piecewise", "Surv(t, y) ~ x + z", columns={}, **TRUSTEE)
    result = simulate(model, {str(k): rows[k::80] for k in range(80)}, compare=True)
    distance, sd_error = from_pooled(result)
    assert distance < 0.4
    assert sd_error < 0.1


@pytest.mark.parametrize(("seed", "is_far"), [(7, True), (8, True), (11, False)])
def test_sites_that_disagree_and_have_their_own_variances_warn_when_far_off(seed, is_far):
    rng, sites = np.random.default_rng(seed), {}
    for name in "abcdefghi":
        x = rng.normal(size=40)
        sites[name] = pd.DataFrame({"x": x, "y": rng.normal() + x + rng.normal(size=40)})
    own = {"log_sigma2": "site"}
    plan = Study(name="s", family="gaussian", formula="y ~ x", heterogeneity=own, **TRUSTEE)
    result = simulate(plan, sites, compare=True)
    assert (from_pooled(result)[0] > 0.5) == is_far
    assert any(DOUBT in text for text in result.warnings) == is_far

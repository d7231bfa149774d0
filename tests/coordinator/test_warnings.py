import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FLAT, combined, hospitals, patients, study, warned
from numpy.testing import assert_allclose

from bfi_flower import Result, simulate

UNITS = "in other units"


def measured(family, count=3, n=80, seed=0):
    """Hospitals whose x is a positive measurement, such as a weight."""
    return {k: d.assign(x=75 + 14 * d.x) for k, d in hospitals(family, count, n, seed).items()}


def of_weight(family, **settings):
    columns = {"x": {"center": 75, "scale": 10, "unit": "kg"}, "g": {"levels": list("abc")}}
    return study(family, columns=columns, **settings)


def test_many_refusals_are_one_line_with_their_cost_and_remedy():
    small = {f"t{k}": patients(n=4, seed=k) for k in range(30)}
    result = simulate(study(method="refined"), hospitals() | small)
    [line] = result.warnings
    for words in ("30 sites", "min_rows: 30", "120 of 720 patients (17%)", 'mode = "trustee"'):
        assert words in line
    assert "t7" not in result.summary()


def test_the_column_that_costs_most_is_named():
    sites = hospitals(count=4)
    for name in ("s0", "s1"):
        sites[name] = sites[name].assign(g=["c"] + ["a", "b"] * 99 + ["a"])
    sites["s4"] = patients(n=100).assign(z=[1] + [0] * 99)
    assert warned(simulate(study(), sites), "costs most is g", "400 patients", "merging")


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_the_comparison_is_with_all_patients_even_at_sites_of_one(family):
    sites = hospitals(family) | {f"t{k}": patients(family, 1 + k % 3, k) for k in range(9)}
    result = simulate(
        study(family, "Surv(t, y) ~ x" if family == "cox" else "y ~ x", columns={}, prior=FLAT),
        sites,
        compare=True,
    )
    rows = pd.concat(sites, names=["site"]).reset_index(level=0).reset_index(drop=True)
    for column, d in (("pooled", rows), ("pooled_included", rows[rows.site < "t"])):
        if family == "cox":
            theirs = sm.PHReg(d.t, d[["x"]], d.y, strata=d.site, ties="efron").fit().params[0]
        else:
            link = getattr(sm.families, family.capitalize())()
            theirs = smf.glm("y ~ x", d, family=link).fit(tol=1e-12).params["x"]
        assert result.comparison().loc["x", column] == pytest.approx(theirs, abs=1e-6)
    result.save("r.json")
    text = Result.load("r.json").summary()
    assert "all 618 patients" in text and "The method costs" in text


@pytest.mark.parametrize("term", ["Intercept", "log_sigma2"])
def test_the_comparison_with_per_site_terms_and_a_site_of_one(term):
    sites = hospitals("gaussian") | {"a": patients("gaussian", 1)}
    model = study("gaussian", heterogeneity={term: "site"}, method="refined")
    result = simulate(model, sites, compare=True)
    table = result.comparison()
    assert table.distance.drop("log_sigma2", errors="ignore").max() < 0.01
    if term == "Intercept":  # its own intercept fits the one patient, and uses up that row
        assert_allclose((table.pooled - table.estimate)["log_sigma2"], 0, atol=1e-4)
    assert ("600 of all 601" in result.summary()) == (term == "log_sigma2")


def test_linear_closed_forms_say_how_far_off_they_are():
    sites = hospitals("gaussian")
    sites["s1"] = sites["s1"].assign(y=lambda d: 6 * d.y)
    result = combined(study("gaussian", prior=FLAT), sites)
    ols = smf.ols("y ~ g + x + z", pd.concat(sites)).fit()
    distance = abs(result.params["log_sigma2"] - np.log(ols.scale)) / np.sqrt(2 / ols.df_resid)
    assert f"up to {distance:.2f} standard errors from the exact fit" in result.summary()
    assert warned(result, f"{distance:.1f} standard errors", 'method = "refined"')
    assert not combined(study("gaussian"), hospitals("gaussian")).warnings


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "weibull", "cox"])
@pytest.mark.parametrize("factor", [2.2, 18, 0.01])
def test_a_site_in_other_units_is_named_first(family, factor):
    sites = measured(family, n=150)
    sites["s1"] = sites["s1"].assign(x=lambda d: d.x * factor)
    result = combined(of_weight(family), sites)
    if (family, factor) == ("cox", 2.2):  # a Cox fit shows no mean
        assert not warned(result, UNITS)
    else:
        assert all(word in result.warnings[0] for word in (UNITS, "site s1", "x ", "kg"))
        assert not warned(result, "[heterogeneity]")


def test_other_units_of_an_outcome_under_a_log_and_among_two_sites():
    sites = measured("gaussian", count=2)
    sites["s0"] = sites["s0"].assign(x=lambda d: d.x / 1000)
    for formula in ("x ~ y + g", "y ~ log(x) + g", "y ~ x + g"):
        result = combined(of_weight("gaussian", formula=formula), sites)
        assert warned(result, UNITS, "site s0", "smaller")


def test_clean_federations_are_seldom_told_of_units():
    rng, alarms = np.random.default_rng(0), []
    for seed in range(100):
        family = ["gaussian", "binomial", "poisson", "cox"][seed % 4]
        sites = {
            name: d.assign(
                x=np.exp(0.7 * d.x + rng.normal(0, 0.2)),
                z=rng.random(len(d)) < rng.uniform(0.02, 0.6),
            )
            for name, d in hospitals(
                family, rng.integers(2, 7), rng.integers(30, 150), seed
            ).items()
        }
        alarms.append(warned(combined(study(family), sites), UNITS))
    assert np.mean(alarms) <= 0.02


@pytest.mark.parametrize(
    ("name", "levels", "expected"),
    [
        ("CNSR", None, True),
        ("is_censored", None, True),
        ("isCensored", ["no", "yes"], True),
        ("status", ["dead", "censored"], True),
        ("CNSR", ["1", "0"], False),
        ("not_censored", None, False),
        ("uncensored", None, False),
        ("census_death", None, False),
        ("status", ["alive", "not alive"], False),
    ],
)
def test_a_censoring_taken_as_the_event(name, levels, expected):
    coded = np.array(levels or [0, 1])
    sites = {k: d.assign(**{name: coded[d.y]}) for k, d in hospitals("cox").items()}
    result = combined(
        study("cox", f"Surv(t, {name}) ~ x", columns={name: {"levels": levels}}), sites
    )
    assert warned(result, "reads like a censoring") == expected
    events = pd.concat(sites).y.sum()
    assert f"The event is {name} = {coded[1]}, in {events} of 600 rows" in result.summary()


def test_a_binomial_summary_counts_its_events_where_they_are_known():
    sites = hospitals()
    line = f"The event is y = 1, in {pd.concat(sites).y.sum()} of 600"
    assert line in simulate(study(), sites).summary()
    assert line in combined(study(method="refined"), sites).summary()
    assert "The event is y = 1; " in combined(study(), sites).summary()

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import FLAT, combined, hospitals, study, warned
from numpy.testing import assert_allclose
from statsmodels.stats.meta_analysis import combine_effects

from bfi_flower import fit_site, simulate


def test_q_and_i2_equal_statsmodels():
    result = combined(study(), hospitals(count=6, shift=0.4))
    local = result.site_estimates("Intercept")
    theirs = combine_effects(local.estimate.to_numpy(), local.sd.to_numpy() ** 2)
    expected = [theirs.q, 5, theirs.test_homogeneity().pvalue, theirs.i2]
    assert_allclose(result.heterogeneity().loc["Intercept"], expected)


@pytest.mark.parametrize("varying", [{}, {"Intercept": "site"}])
def test_differences_between_sites_and_from_the_rest(varying):
    model, sites = study(heterogeneity=varying), hospitals(count=4, shift=0.3)
    result, others = combined(model, sites), {k: v for k, v in sites.items() if k != "s1"}
    own = {name: combined(study(), {name: rows}) for name, rows in sites.items()}
    pair = result.site_difference("s1", "s3")
    assert_allclose(pair.estimate, own["s1"].params - own["s3"].params)
    assert_allclose(pair.sd, np.hypot(own["s1"].bse, own["s3"].bse))
    for term, rest in (("x", combined(model, others)), ("Intercept", combined(study(), others))):
        found = result.site_difference("s1").loc[term]
        assert found.estimate == pytest.approx(own["s1"].params[term] - rest.params[term])
        assert found.sd == pytest.approx(np.hypot(own["s1"].bse[term], rest.bse[term]))


@pytest.mark.parametrize("centre", [0, 30])
def test_a_differing_intercept_is_warned_about_even_with_uncentred_covariates(centre):
    sites = {k: rows.assign(x=rows.x + centre) for k, rows in hospitals(n=1000, shift=0.5).items()}
    assert warned(combined(study(prior=FLAT), sites), 'Intercept = "site"')
    assert not warned(combined(study(heterogeneity={"Intercept": "site"}), sites), "differs")
    assert warned(
        simulate(study(prior=FLAT, privacy={"mode": "masked"}), sites), 'Intercept = "site"'
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_homogeneous_sites_are_rarely_warned_about(family):
    model = study(family)
    alarms = [
        warned(combined(model, hospitals(family, 4, 800, seed)), "differ") for seed in range(150)
    ]
    assert np.mean(alarms) <= 0.05


def test_the_line_through_the_intercepts():
    beds = {f"s{k}": {"beds": 100 + 50 * k} for k in range(8)}
    model = study(
        "gaussian", heterogeneity={"Intercept": "site"}, sites=beds, site_covariates=["beds"]
    )
    result = combined(model, hospitals("gaussian", 8, shift=0.25))
    line = result.site_line("beds")
    ols = sm.OLS(result.params[:8].to_numpy(), sm.add_constant(np.arange(100, 500, 50))).fit()
    assert_allclose(line.estimate, ols.params)
    assert line.sd["beds"] == pytest.approx(ols.bse[1], rel=0.03)
    assert line.sd["Intercept"] > ols.bse[0]
    assert line.lower["beds"] < 0.005 < line.upper["beds"]
    assert "Line through" in result.summary()


def test_the_comparators():
    sites = {"a": hospitals(n=300)["s0"], "b": hospitals(n=100)["s1"]}
    a, b = (fit_site(study(), rows).theta_hat for rows in sites.values())
    table = simulate(study(), sites, compare=True).comparison()
    assert_allclose(table.weighted_average, 0.75 * a + 0.25 * b)
    assert_allclose(table.largest_site, a)


def test_a_prior_that_dominates_is_warned_about():
    sites = {k: rows.assign(y=rows.y * 100 + 300) for k, rows in hospitals("gaussian").items()}
    assert warned(combined(study("gaussian"), sites), "prior", "Intercept")

"""Robust and clustered errors, against statsmodels and the sandwich on all rows."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from error_helpers import (
    design,
    errors_of,
    evidence_of,
    likelihood,
    overdispersed,
    stacked,
)
from helpers import FLAT, SURVIVAL, hospitals, patients, study

from bfi_flower import DataError, StudyError, fit_site
from bfi_flower.coordinator.uncertainty import with_errors
from bfi_flower.inference.closed_form import closed_form
from bfi_flower.inference.heterogeneity import local_estimates, q_tests
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.robust.count_variance import variance_notes
from bfi_flower.methods.robust.release import (
    LinearScoreProducts,
    ScoreProducts,
    SummedScoreProducts,
)
from bfi_flower.recipe import recipe_for
from bfi_flower.tables.rows import load_rows

TERMS = ["x", "z", "g[b]", "g[c]"]
THEIRS = ["x", "z", "g[T.b]", "g[T.c]"]
MASKED = {"privacy": {"mode": "masked"}}
OWN = {"heterogeneity": {"Intercept": "site"}}


def sds(posterior, names=TERMS):
    return posterior.sd[[posterior.layout.names.index(name) for name in names]]


@pytest.mark.parametrize("settings", [{}, MASKED, OWN, MASKED | OWN])
def test_overdispersed_counts_get_the_pooled_sandwich(settings):
    sites = overdispersed(hospitals("poisson", 4, 400))
    formula = "y ~ x + z + g" + (" + site" if "heterogeneity" in settings else "")
    pooled = smf.glm(formula, stacked(sites), family=sm.families.Poisson()).fit(cov_type="HC0")
    posterior, found, warnings = errors_of(study("poisson", errors="robust", **settings), sites)
    assert sds(posterior) == pytest.approx(pooled.bse[THEIRS], rel=0.06)
    assert found.dispersion == pytest.approx(pooled.pearson_chi2 / pooled.df_resid, rel=0.04)
    assert not warnings
    if settings == OWN:
        assert sds(posterior, ["Intercept@s0"]) == pytest.approx(pooled.bse["Intercept"], rel=0.08)


@pytest.mark.parametrize("method", ["bfi", "refined"])
@pytest.mark.parametrize("settings", [{}, MASKED, OWN])
def test_a_linear_model_with_uneven_variance(method, settings):
    rng = np.random.default_rng(1)
    sites = {
        name: t.assign(y=t.x + 3 * t.x * rng.normal(size=len(t)))
        for name, t in hospitals("gaussian", 4, 600).items()
    }
    formula = "y ~ x + z + g" + (" + site" if "heterogeneity" in settings else "")
    pooled = smf.ols(formula, stacked(sites)).fit(cov_type="HC2")
    posterior = errors_of(study("gaussian", errors="robust", method=method, **settings), sites)[0]
    assert sds(posterior) == pytest.approx(pooled.bse[THEIRS], rel=0.03)


@pytest.mark.parametrize("family", ["binomial", *SURVIVAL])
def test_each_other_family_under_a_wrong_model(family):
    def twisted(t):
        if family == "binomial":
            return t.assign(x=t.x**3)
        return t.assign(t=t.t * np.where(t.x.abs() > 1.2, np.resize([6, 1 / 6], len(t)), 1))

    sites = {name: twisted(t) for name, t in hospitals(family, 3, 700).items()}
    robust = study(family, errors="robust")
    posterior = errors_of(robust, sites, exact=True)[0]
    pooled = [likelihood(robust, table) for table in sites.values()]
    scores = np.vstack([each.scores(posterior.theta).gradients for each in pooled])
    bread = np.linalg.inv(sum(each.derivatives(posterior.theta)[2] for each in pooled))
    sandwich = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    x = robust.terms.index("x")
    assert abs(np.log(sandwich[x] / np.sqrt(bread[x, x]))) > 0.1
    assert posterior.sd[:4] == pytest.approx(sandwich[:4], rel=0.06)


def test_sites_of_thirty_rows_are_corrected_for_their_overfit():
    sites = overdispersed(hospitals("poisson", 60, 30))
    pooled = smf.glm("y ~ x + z + g", stacked(sites), family=sm.families.Poisson())
    posterior = errors_of(study("poisson", errors="robust"), sites, exact=True)[0]
    assert sds(posterior) == pytest.approx(pooled.fit(cov_type="HC0").bse[THEIRS], rel=0.1)


@pytest.mark.parametrize("family", ["binomial", "cox", "weibull"])
def test_sites_of_four_rows_keep_the_errors_of_a_true_model_and_say_so(family):
    sites = hospitals(family, 40, 4)
    robust, _, warnings = errors_of(study(family, errors="robust"), sites, exact=True)
    assert robust.sd == pytest.approx(errors_of(study(family), sites, exact=True)[0].sd, rel=0.15)
    assert "small for robust errors" in warnings[0]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", *SURVIVAL])
@pytest.mark.parametrize("n", [1, 2])
def test_a_tiny_site_has_a_finite_meat(family, n):
    linear = family == "gaussian"
    settings = MASKED | {"method": "refined"} if linear else MASKED
    robust, table = study(family, errors="robust", **settings), patients(family, n)
    fit = fit_site(robust, patients(family) if linear else table)
    products = LinearScoreProducts(in_outcome_units=True) if linear else SummedScoreProducts()
    numbers = products.compute(robust, *design(robust, table), fit)
    assert len(numbers) == 4
    assert all(np.isfinite(each).all() for each in numbers.values())


def test_nothing_is_sent_unless_the_study_asks():
    def sizes(model):
        return {field.name: field.size for field in recipe_for(model).release.fields}

    assert "meat" not in sizes(study(errors="cluster"))
    robust = sizes(study("poisson", errors="robust"))
    assert (robust["meat"], robust["residuals"]) == (15, 3)


def test_the_rules_are_shown_a_patient_whom_the_meat_would_isolate():
    robust, table = study("gaussian", errors="robust"), patients("gaussian")
    table.loc[7, "y"] = 1e4
    (weighting,) = ScoreProducts().weightings(robust).values()
    weights = weighting(*design(robust, table), fit_site(robust, table))
    assert weights[7] > 0.9 * weights.sum()

    robust, table = study(errors="robust"), patients()
    table.loc[table.g == "c", "y"] = 0
    table.loc[table.index[table.g == "c"][0], "y"] = 1
    counts = dict(ScoreProducts().counts(robust, *design(robust, table)))
    assert 1 in counts["the events of y at a value of g"]


@pytest.mark.parametrize("sums", [{}, {"meat": np.full((5, 5), np.nan)}])
def test_a_missing_or_broken_meat_names_its_site(sums):
    robust = study(errors="robust")
    evidence = evidence_of(robust, hospitals())
    evidence = replace(evidence, sums=[*evidence.sums[:2], sums])
    closed = closed_form(evidence.layout, evidence.quadratics, evidence.Lambda)
    with pytest.raises(DataError, match="site 's2'"):
        with_errors(robust, evidence, Estimate(closed, closed))


def test_overdispersion_is_not_blamed_on_the_sites():
    robust, sites = study("poisson", errors="robust"), overdispersed(hospitals("poisson", 12, 150))
    evidence = evidence_of(robust, sites)
    M, Lambda, layout = evidence.quadratics, evidence.Lambda, evidence.layout
    local = local_estimates(evidence.fits, M, closed_form(layout, M, Lambda), Lambda)
    found = errors_of(robust, sites, exact=True)[1]
    assert min(test.p for test in q_tests(layout, local, False).values()) < 1e-6
    assert min(test.p for test in q_tests(layout, found.widen(local), False).values()) > 0.01
    assert min(test.p for test in found.tests.values()) > 0.01


def test_the_refined_check_is_the_score_test_and_blames_the_right_term():
    sites = hospitals(count=5, n=800, shift=0.25)
    tests = errors_of(study(prior=FLAT), sites, exact=True)[1].tests
    rows, family = stacked(sites), sm.families.Binomial()
    shared = smf.glm("y ~ x + z + g", rows, family=family).fit()
    extra = np.eye(5)[rows.site.factorize()[0]][:, 1:]
    assert (tests["Intercept"].Q, tests["Intercept"].df) == pytest.approx(
        (shared.score_test(exog_extra=extra)[0].item(), 4), rel=0.02
    )
    assert min(tests[term].p for term in TERMS) > 0.01


def test_poisson_says_what_it_assumes_and_when_that_fails():
    plain, sites = study("poisson"), hospitals("poisson", shift=0.7)
    assert 'errors = "robust"' in errors_of(plain, sites)[2][0]

    def notes(study, sites):
        return variance_notes(study, [load_rows(study.model, table) for table in sites.values()])

    assert not notes(plain, sites)
    assert "too narrow" in notes(plain, overdispersed(sites))[0]
    assert "too wide" in notes(plain, hospitals("binomial", n=500))[0]
    assert not notes(study("poisson", errors="robust"), overdispersed(sites))
    assert not notes(plain, {"one": patients("poisson", 1)})


def test_clustered_errors_are_those_of_bell_and_mccaffrey():
    sites = hospitals("gaussian", 12, 30, shift=0.1)
    clustered = study("gaussian", errors="cluster", method="refined", prior=FLAT)
    posterior, found, _ = errors_of(clustered, sites)
    pooled = smf.ols("y ~ x + z + g", stacked(sites)).fit()
    meat, bread = np.zeros((5, 5)), np.asarray(pooled.normalized_cov_params)
    for X, r in zip(
        np.split(pooled.model.exog, 12), pooled.resid.values.reshape(12, -1), strict=True
    ):
        values, vectors = np.linalg.eigh(np.eye(30) - X @ bread @ X.T)
        score = X.T @ (vectors / np.sqrt(values)) @ vectors.T @ r
        meat += np.outer(score, score)
    theirs = dict(zip(pooled.params.index, np.sqrt(np.diag(bread @ meat @ bread)), strict=True))
    assert sds(posterior) == pytest.approx([theirs[name] for name in THEIRS], rel=0.03)
    assert ((found.df > 9) & (found.df <= 11)).all()


def test_clustering_refuses_few_sites_and_a_term_that_rests_on_one():
    with pytest.raises(StudyError, match="need 10 sites"):
        errors_of(study(errors="cluster"), hospitals())
    sites = {name: t.assign(z=t.z * (name == "s4")) for name, t in hospitals(count=10).items()}
    with pytest.raises(StudyError, match="z rests almost wholly on site s4"):
        errors_of(study(errors="cluster"), sites)

"""The trustee's start and the coordinator's step, against the fit on all patients."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import SURVIVAL, hospitals, study

from bfi_flower.errors import FitError
from bfi_flower.inference.closed_form import shared_prior
from bfi_flower.inference.joint import joint_map
from bfi_flower.methods.polynomial.doubt import Size
from bfi_flower.methods.polynomial.opened import Opened, derivatives_at
from bfi_flower.methods.polynomial.release import PARABOLA, POLYNOMIAL, MixedProducts
from bfi_flower.methods.polynomial.sizes import parabola_size, polynomial_size
from bfi_flower.methods.polynomial.start import Start, choose_starts
from bfi_flower.methods.polynomial.step import one_step
from bfi_flower.methods.polynomial.summary import site_summary
from bfi_flower.methods.polynomial.trustee_fit import as_reported, fit_mixed_linear
from bfi_flower.tables.rows import load_rows

SIZE = Size(sites=12, events=200, patients=1000)  # only the warning depends on it
RANDOM = {"Intercept": "random"}


def prepared(plan, table):
    rows = load_rows(plan.model, table)
    return rows.values, plan.model.design.matrix(rows.values, rows.n)


def summed(plan, tables):
    vectors = [site_summary(plan, *prepared(plan, table)) for table in tables]
    return tuple(map(sum, zip(*vectors, strict=True)))


def setting(plan, sums=1):
    layout = plan.layout(map(str, range(sums))).without_own()
    return plan, layout, shared_prior(plan.combined_prior, plan.own)


def stepped(plan, *batches):
    """Each batch gets its start when it comes, and keeps it."""
    parabolas, starts, opened = [], [], []
    for batch in batches:
        parabola, polynomial = summed(plan, batch)
        assert (len(parabola), len(polynomial)) == (parabola_size(plan), polynomial_size(plan))
        parabolas.append(parabola)
        starts.append(choose_starts(*setting(plan, len(parabolas)), parabolas)[-1])
        opened.append(derivatives_at(plan, starts[-1], polynomial))
    return one_step(*setting(plan, len(batches)), starts, opened, SIZE)


def pooled(plan, sites):
    """The shared terms and their standard errors, from the sites' exact likelihoods."""
    layout, Lambda = plan.layout(sites), plan.combined_prior
    likelihoods = [plan.model.likelihood(*prepared(plan, table)) for table in sites.values()]
    start = np.zeros(len(layout.names))
    start[layout.index] = likelihoods[0].start(Lambda)
    exact = joint_map(layout, likelihoods, Lambda, start)
    return exact.theta[layout.border], exact.sd[layout.border]


def assert_near(fit, theta, sd, within):
    assert np.abs((fit.posterior.theta - theta) / sd).max() < within
    np.testing.assert_allclose(fit.posterior.sd, sd, rtol=within / 2)


@pytest.mark.parametrize("family", ["binomial", "poisson", *SURVIVAL])
def test_every_family_is_near_the_pooled_fit(family):
    plan, sites = study(family), hospitals(family, count=12, n=50)
    assert_near(stepped(plan, sites.values()), *pooled(plan, sites), within=0.5)


@pytest.mark.parametrize(("family", "own"), [("binomial", "Intercept"), ("gaussian", "log_sigma2")])
def test_a_term_for_each_site_and_a_late_batch(family, own):
    plan, sites = study(family, heterogeneity={own: "site"}), hospitals(family, count=12, n=50)
    tables = list(sites.values())
    assert_near(stepped(plan, tables[:8], tables[8:]), *pooled(plan, sites), within=0.2)


def unlike_sites(family):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"site": np.arange(900) % 15, "x": rng.normal(3, 1, 900)})
    eta = 0.5 * rows["x"] - 2 + rng.normal(0, 0.6, 15)[rows["site"]]
    noisy = eta + rng.logistic(size=900)
    return rows.assign(y=noisy if family == "gaussian" else (noisy > 0) * 1)


def test_a_linear_model_with_a_random_intercept_is_reml():
    rows = unlike_sites("gaussian")
    plan = study("gaussian", "y ~ x", columns={}, heterogeneity=RANDOM, prior={"precision": 1e-6})
    sent = [
        MixedProducts().compute(plan, *prepared(plan, x), None) for _, x in rows.groupby("site")
    ]
    parabola = sum(each[PARABOLA] for each in sent)
    fit = as_reported(*setting(plan)[:2], fit_mixed_linear(*setting(plan)[:2], [parabola]))
    theirs = smf.mixedlm("y ~ x", rows, groups="site").fit()
    assert all(POLYNOMIAL not in each for each in sent)
    np.testing.assert_allclose(fit.posterior.theta[:2], theirs.fe_params, atol=1e-3)
    np.testing.assert_allclose(fit.posterior.sd[:2], theirs.bse_fe, rtol=0.01)
    assert fit.random.sd == pytest.approx(np.sqrt(theirs.cov_re.iloc[0, 0]), rel=0.01)


def test_a_logistic_model_with_a_random_intercept_is_the_marginal_fit():
    from scipy.optimize import minimize
    from scipy.special import logsumexp

    rows = unlike_sites("binomial")
    x, y = (rows[name].to_numpy().reshape(-1, 15, 1) for name in "xy")
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def misfit(theta):
        eta = theta[0] + theta[1] * x + theta[2] * nodes
        return -logsumexp((y * eta - np.logaddexp(0, eta)).sum(axis=0), b=weights, axis=1).sum()

    *theta, sd = minimize(misfit, [0, 0, 0.5]).x
    plan = study(formula="y ~ x", columns={}, heterogeneity=RANDOM, prior={"precision": 1e-6})
    fit = stepped(plan, (table for _, table in rows.groupby("site")))
    assert np.abs((fit.posterior.theta - theta) / fit.posterior.sd).max() < 0.1
    assert fit.random.sd == pytest.approx(abs(sd), rel=0.05)


def test_an_exact_start_is_the_result():
    plan, sites = study(), hospitals(count=3, n=50)
    theta, sd = pooled(plan, sites)
    likelihood = plan.model.likelihood(*prepared(plan, pd.concat(sites.values())))
    value, gradient, hessian = likelihood.derivatives(theta)
    opened = Opened(np.array([value]), gradient[None], hessian)
    fit = one_step(*setting(plan), [Start.exact(theta)], [opened], SIZE)
    assert_near(fit, theta, sd, within=1e-6)
    assert not fit.in_doubt


@pytest.mark.parametrize(("factor", "cause"), [(-1, "curve upward"), (1e-4, "far beyond")])
def test_nonsense_gives_only_the_start(factor, cause):
    plan = study(prior={"precision": 1e-6})
    parabola, polynomial = summed(plan, hospitals(count=3, n=50).values())
    starts = choose_starts(*setting(plan), [parabola])
    values, gradients, hessian = derivatives_at(plan, starts[0], polynomial)
    fit = one_step(*setting(plan), starts, [Opened(values, gradients + 5, factor * hessian)], SIZE)
    assert cause in fit.failure and fit.in_doubt == list(plan.terms)
    assert np.array_equal(fit.posterior.theta, starts[0].points[0])


def test_a_column_far_from_zero_is_right_or_refused():
    plan, sites = study("poisson", prior={"precision": 1e-16}), hospitals("poisson", 4, 100)
    shifted = {name: rows.assign(x=rows["x"] + 1000) for name, rows in sites.items()}
    assert_near(stepped(plan, shifted.values()), *pooled(plan, shifted), within=0.1)
    with pytest.raises(FitError, match="center"):
        stepped(plan, (rows.assign(x=rows["x"] + 10_000) for rows in sites.values()))

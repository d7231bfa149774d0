import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FLAT, combined, patients, study
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from bfi_flower import DataError, families, fit_site
from bfi_flower.families.inputs import Observations, Settings
from bfi_flower.models.solver import fit_map, minimise

FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}


def likelihood_of(family, X, y):
    return families.FAMILIES[family](Settings()).likelihood(Observations(X, y))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n", [300, 12_000])
def test_one_site_under_a_flat_prior_equals_statsmodels(family, n):
    rows = patients(family, n).assign(e=np.linspace(0.5, 2, n))
    ours = combined(study(family, "y ~ x * z + g + offset(log(e))", prior=FLAT), {"a": rows})
    model = smf.glm("y ~ x * z + g", rows, offset=np.log(rows.e), family=FAMILIES[family]())
    theirs = model.fit(tol=1e-13)
    if family == "gaussian":
        theirs = model.fit(scale=theirs.deviance / n)
        assert ours.params["log_sigma2"] == pytest.approx(np.log(theirs.scale), abs=1e-8)
    names = [name.replace("T.", "") for name in theirs.params.index]
    assert_allclose(ours.params[names], theirs.params, atol=1e-6)
    assert_allclose(ours.cov_params().loc[names, names], theirs.cov_params(), atol=1e-8)
    assert_allclose(ours.pvalues[names], theirs.pvalues, atol=1e-6)
    assert_allclose(ours.conf_int(0.1).loc[names], theirs.conf_int(0.1), atol=1e-6)


def test_a_full_prior_matrix_gives_the_penalised_minimum():
    rows, Lambda = patients(n=40), np.array([[2.0, 0.7], [0.7, 1.0]])
    fit = fit_site(study(formula="y ~ x", prior={"precision": Lambda}), rows)
    logit = smf.logit("y ~ x", rows)
    best = minimize(lambda b: b @ Lambda @ b / 2 - logit.loglike(b), [0, 0], tol=1e-12).x
    assert_allclose(fit.theta_hat, best, atol=1e-6)
    assert_allclose(fit.A_hat, Lambda - logit.hessian(best), atol=1e-5)


def test_the_r_convention_follows_its_formulas():
    rows, lam = patients("gaussian", 30), 0.5
    fit = fit_site(study("gaussian", "y ~ x", prior={"precision": lam, "variance": "r-bfi"}), rows)
    X, y = sm.add_constant(rows.x.to_numpy()), rows.y.to_numpy()

    def loss(p):
        return (
            ((y - X @ p[:2]) ** 2).sum() / p[2] + 30 * np.log(p[2]) + lam * (p[2] + p[:2] @ p[:2])
        )

    *beta, s2 = best = minimize(loss, [0, 0, 1], method="Nelder-Mead", tol=1e-10).x
    r = y - X @ beta
    assert_allclose(fit.theta_hat, best, atol=1e-6)
    assert_allclose(fit.A_hat[-1], [*(-2 * X.T @ r / s2), 2 * r @ r / s2 + 2 * lam * s2], atol=1e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_awkward_sites_reach_a_zero_gradient(family):
    """One patient upwards, with separation, absent levels and columns of any size."""
    rng = np.random.default_rng(1)
    for seed in range(150):
        rows = patients(family, rng.integers(1, 25), seed, rng.normal(0, 3))
        rows["x"] = (rows.x + rng.choice([0, 5])) * 10.0 ** rng.integers(-3, 6)
        lam = 10.0 ** rng.integers(-6, 1)
        fit = fit_site(study(family, prior={"precision": lam}), rows)
        X = np.column_stack([np.ones(len(rows)), rows.x, rows.z, rows.g == "b", rows.g == "c"])
        gradient = (
            X.T @ (FAMILIES[family]().fitted(X @ fit.theta_hat) - rows.y) + lam * fit.theta_hat
        )
        assert gradient @ np.linalg.solve(fit.A_hat, gradient) < 1e-10


def test_a_subsample_does_not_mislead_on_sorted_data_or_a_rare_level():
    rows = patients(n=30_000).sort_values(["y", "x"], ignore_index=True)
    rows["rare"] = rows.index.isin([5, 11_000, 29_000, 29_990]) * 1.0
    X = sm.add_constant(rows[["x", "z", "rare"]].to_numpy())
    theta, A = fit_map(likelihood_of("binomial", X, rows.y.to_numpy(float)), 1e-12 * np.eye(4))
    theirs = sm.Logit(rows.y, X).fit(disp=0, tol=1e-12)
    assert_allclose(theta, theirs.params, atol=1e-8)
    assert_allclose(np.linalg.inv(A), theirs.cov_params(), rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("kind", ["plain", "heavy tails", "rare levels", "one extreme row"])
def test_a_large_fit_is_exact_whatever_its_subsample_shows(family, kind):
    rng, n = np.random.default_rng(2), 60_000
    X = rng.standard_t(2, (n, 4)) if kind == "heavy tails" else rng.standard_normal((n, 4))
    if kind == "rare levels":
        X = (rng.random((n, 4)) < [1, 0.3, 0.01, 0.001]) * 1.0
    X[:, 0] = 1
    mean = FAMILIES[family]().fitted(np.clip(X @ [-1, 0.5, -0.3, 0.4], -30, 4))
    y = (rng.poisson(mean) if family == "poisson" else rng.binomial(1, mean)) * 1.0
    if kind == "one extreme row":
        X[7, 1] = 1200
    theta, A = fit_map(likelihood_of(family, X, y), 1e-10 * np.eye(4))
    oracle = sm.GLM(y, X, FAMILIES[family]())
    mean = oracle.predict(theta)
    cov = np.linalg.inv(X.T * oracle.family.variance(mean) @ X)
    assert_allclose(cov @ X.T @ (y - mean) / np.sqrt(np.diag(cov)), 0, atol=1e-6)
    assert_allclose(np.diag(np.linalg.inv(A)), np.diag(cov), rtol=1e-5)


def test_the_solver_raises_where_there_is_no_minimum():
    with pytest.raises(DataError, match="did not converge"):
        minimise(lambda x: (x[0], np.ones(1), None), lambda H, g, damping: g, np.zeros(1))


def test_an_outcome_far_from_zero_loses_no_accuracy():
    rows, flat = patients("gaussian"), study("gaussian", prior={"precision": 1e-30})
    near, far = (pd.Series(fit_site(flat, rows.assign(y=rows.y + k)).theta_hat) for k in (0, 1e7))
    assert_allclose(far[1:], near[1:], atol=1e-7)

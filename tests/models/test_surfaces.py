"""The quick ways to a large site's derivatives at many points give what the plain ways give."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import patients, study
from numpy.testing import assert_allclose

from bfi_flower.families.likelihoods.partial import PartialLikelihood
from bfi_flower.methods.polynomial.points import cloud
from bfi_flower.models.solver import Likelihood
from bfi_flower.tables.rows import load_rows


def likelihood_of(family, n):
    plan = study(family, f"{'Surv(t, y)' if family in ('cox', 'weibull') else 'y'} ~ x + z + g")
    table = patients(family, n)
    rows = load_rows(plan.model, table.assign(t=table.t.round(2) + 0.01) if "t" in table else table)
    X = plan.model.design.matrix(rows.values, rows.n)
    return plan.model.likelihood(rows.values, X), cloud(len(plan.terms), 128)


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox", "weibull"])
def test_a_surface_in_threads_is_the_likelihood_on_any_number_of_cores(family, monkeypatch):
    likelihood, z = likelihood_of(family, 16_000)
    alone = likelihood.surface()(z / 10)
    monkeypatch.setattr("bfi_flower.models.row_sums.cores", lambda: 3)
    plain = Likelihood.surface(likelihood)(z[::40] / 10)
    for shared, one, expected in zip(likelihood.surface()(z / 10), alone, plain, strict=True):
        assert (shared == one).all()
        assert_allclose(shared[::40], expected, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_averaged_derivatives_are_those_of_a_full_grid_of_points(family):
    rng, n = np.random.default_rng(0), 40
    X = np.column_stack([np.ones(n), rng.normal(size=n), rng.binomial(1, 0.3, n)])
    plan = study(family, "y ~ x + z")
    rows = plan.model.likelihood({"y": rng.binomial(1, 0.4, n) * 1.0}, X)
    surface = replace(rows, offset=rng.normal(size=n)).surface()
    mean, root = rng.normal(size=3), rng.normal(0, 0.25, (3, 3))
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    z = np.array(list(product(nodes, repeat=3)))
    w = np.prod(list(product(weights / weights.sum(), repeat=3)), axis=1)
    values, gradients, H = surface(mean + z @ root.T)
    H = root.T @ H @ root
    plain = w @ values, w @ gradients @ root, np.tensordot(w, H, 1), np.tensordot(w * z.T, H, 1)
    for found, expected in zip(surface.averaged(mean, root), plain, strict=True):
        assert_allclose(found, expected, rtol=1e-3, atol=1e-6)


def test_a_cox_hessian_with_many_tied_times_is_the_slope_of_its_gradient():
    """More times than one block of the running sums holds, with late entry and weights."""
    rng, n = np.random.default_rng(0), 12_000
    X, stop = rng.normal(size=(n, 8)), rng.integers(1, 5000, n) * 1.0
    entry, event = stop * rng.random(n) / 2, rng.binomial(1, 0.7, n) * 1.0
    cox = PartialLikelihood(X, stop, event, entry, weights=rng.uniform(0.5, 2, n))
    theta, step = rng.normal(0, 0.2, 8), rng.normal(0, 1e-6, 8)
    slope = (cox.derivatives(theta + step)[1] - cox.derivatives(theta - step)[1]) / 2
    assert_allclose(cox.derivatives(theta)[2] @ step, slope, rtol=1e-6)

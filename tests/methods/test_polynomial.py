"""A site's side of the polynomial summary."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import patients, study

from bfi_flower.formats.first_protocol.fit import is_doubtful
from bfi_flower.methods.polynomial.problem import pose
from bfi_flower.models.solver import Likelihood
from bfi_flower.tables.rows import load_rows


def prepared(plan, table):
    rows = load_rows(plan.model, table)
    return rows.values, plan.model.design.matrix(rows.values, rows.n)


@pytest.mark.parametrize("family", ["cox", "exponential", "piecewise", "polynomial"])
def test_a_fast_surface_is_the_likelihood(family):
    """With delayed entry and an offset, and more rows than one block."""
    plan = study(family, "Surv(e, t, y) ~ x + g + offset(z)")
    table = patients(family, n=220)
    values, X = prepared(plan, table.assign(e=table["t"] / 3))
    likelihood = plan.model.likelihood(values, X)
    points = np.random.default_rng(0).normal(0, 0.2, (300, len(plan.terms)))
    fast = pose(plan, likelihood, values, X).surface(points)
    for ours, theirs in zip(fast, Likelihood.surface(likelihood)(points[:3]), strict=True):
        np.testing.assert_allclose(ours[:3], theirs, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("estimates", "last_sd", "doubtful"),
    [
        ({2: 0.0, 3: 1.0}, 1.0, False),
        ({2: 0.0, 3: 1.5}, 1.0, True),
        ({2: 0.0, 3: 0.1}, 0.75, True),
        ({2: 0.0, 3: 4.0, 4: 5.0}, 1.0, False),
        ({2: 0.0, 3: 2.0, 4: 3.0}, 1.0, True),
        ({2: 0.0, 3: 9.0, 4: 10.5}, 1.0, True),
        ({2: 0.0, 3: 4.0, 4: 4.1}, 0.77, True),
        ({3: 0.0, 4: 1.0}, 1.0, True),
        ({2: 0.0, 4: 0.0}, 1.0, True),
    ],
)
def test_which_ladders_of_format_2_are_doubtful(estimates, last_sd, doubtful):
    fits = {k: SimpleNamespace(theta=np.array([x]), sd=np.ones(1)) for k, x in estimates.items()}
    fits[max(fits)].sd *= last_sd
    assert is_doubtful(max(fits), fits) == doubtful
